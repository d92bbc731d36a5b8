//! Refuses stale and repeated messages.

use std::collections::BTreeSet;

use jiff::{SignedDuration, Timestamp};
use muhar_protocol::Nonce;

const WINDOW: SignedDuration = SignedDuration::from_secs(60);
const MAX_REMEMBERED: usize = 1 << 20;
const MAX_SPANS: usize = 16;

pub(crate) struct Freshness {
    seen: BTreeSet<(Timestamp, [u8; 32])>,
    /// Messages from within these spans, earliest first, may have been seen and forgotten, by this
    /// process or the last. So a clock that is set back lets nothing in twice, and one that has leapt
    /// ahead and been put right finds the time in between still open.
    forgotten: Vec<(Timestamp, Timestamp)>,
}

impl Freshness {
    pub(crate) fn new(started: Timestamp) -> Self {
        Self {
            seen: BTreeSet::new(),
            forgotten: vec![(started - WINDOW, started - SignedDuration::from_nanos(1))],
        }
    }

    pub(crate) fn admit(
        &mut self,
        id: Nonce,
        sent: Timestamp,
        now: Timestamp,
    ) -> Result<(), &'static str> {
        while let Some(&(old, _)) = self.seen.first().filter(|(old, _)| *old < now - WINDOW) {
            self.seen.pop_first();
            self.forget(old);
        }
        if sent < now - WINDOW || sent > now + WINDOW {
            return Err("the message is stale, or the two clocks differ by over a minute");
        }
        if self
            .forgotten
            .iter()
            .any(|&(from, to)| (from..=to).contains(&sent))
        {
            return Err("the message is stale, or the clock has been at this time before");
        }
        if self.seen.len() >= MAX_REMEMBERED {
            let ahead = self
                .seen
                .last()
                .map(|&(latest, _)| latest)
                .filter(|&latest| latest > now + WINDOW);
            self.forget(ahead.ok_or("too many messages came in the last two minutes")?);
            self.seen.pop_last();
        }
        match self.seen.insert((sent, id.0)) {
            true => Ok(()),
            false => Err("the message is a repeat"),
        }
    }

    fn forget(&mut self, time: Timestamp) {
        let spans = &mut self.forgotten;
        let at = spans.partition_point(|&(_, to)| to + WINDOW < time);
        match spans.get_mut(at).filter(|(from, _)| *from - WINDOW <= time) {
            Some((from, to)) => (*from, *to) = (time.min(*from), time.max(*to)),
            None => spans.insert(at, (time, time)),
        }
        if spans.len() > MAX_SPANS {
            let (from, to) = spans.remove(0);
            spans[0] = (from.min(spans[0].0), to.max(spans[0].1));
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn at(second: i64) -> Timestamp {
        Timestamp::from_second(1_800_000_000 + second).unwrap()
    }

    #[test]
    fn message_is_admitted_only_within_a_minute_and_after_the_start() {
        let mut freshness = Freshness::new(at(0));
        let mut admits = |sent, now| freshness.admit(Nonce::random(), at(sent), at(now)).is_ok();
        assert!(!admits(-1, 1));
        assert!(admits(40, 100) && admits(160, 100));
        assert!(!admits(39, 100) && !admits(161, 100));
    }

    #[test]
    fn clock_that_leapt_and_was_put_right_admits_messages_again() {
        for started in [0, 86_400] {
            let mut freshness = Freshness::new(at(started));
            let mut admits = |time| freshness.admit(Nonce::random(), at(time), at(time)).is_ok();
            assert!((86_400..86_700).all(&mut admits));
            assert!((300..600).all(&mut admits));
            assert!(!admits(86_500) && !admits(400));
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn no_message_is_admitted_twice_however_the_clock_moves(
            deliveries in prop::collection::vec((0..60u8, -70..70i64), 0..200),
        ) {
            let mut freshness = Freshness::new(at(0));
            let mut admitted = HashSet::new();
            for (message, delay) in deliveries {
                let sent = i64::from(message).pow(2);
                if freshness.admit(Nonce([message; 32]), at(sent), at(sent + delay)).is_ok() {
                    prop_assert!(admitted.insert(message));
                }
            }
        }
    }
}
