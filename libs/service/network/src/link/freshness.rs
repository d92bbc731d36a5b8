//! Refuses stale and repeated messages.

use std::collections::{HashSet, VecDeque};

use jiff::{SignedDuration, Timestamp};
use muhar_protocol::Nonce;

const WINDOW: SignedDuration = SignedDuration::from_secs(60);
const MAX_REMEMBERED: usize = 1 << 20;

pub(crate) struct Freshness {
    /// Messages from before this may have been seen and forgotten, by this process or the last.
    floor: Timestamp,
    seen: HashSet<Nonce>,
    by_arrival: VecDeque<(Timestamp, Nonce)>,
}

impl Freshness {
    pub(crate) fn new(started: Timestamp) -> Self {
        Self {
            floor: started,
            seen: HashSet::new(),
            by_arrival: VecDeque::new(),
        }
    }

    pub(crate) fn admit(
        &mut self,
        id: Nonce,
        sent: Timestamp,
        now: Timestamp,
    ) -> Result<(), &'static str> {
        // It never falls, so a clock that is set back lets nothing in twice.
        self.floor = self.floor.max(now - WINDOW);
        while let Some((_, old)) = self.by_arrival.pop_front_if(|(sent, _)| *sent < self.floor) {
            self.seen.remove(&old);
        }
        if sent < self.floor || sent > now + WINDOW {
            return Err("the message is stale, or the two clocks differ by over a minute");
        }
        if self.seen.len() >= MAX_REMEMBERED {
            return Err("too many messages came in the last two minutes");
        }
        if !self.seen.insert(id) {
            return Err("the message is a repeat");
        }
        self.by_arrival.push_back((sent, id));
        Ok(())
    }
}

#[cfg(test)]
mod tests {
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

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn no_message_is_admitted_twice_however_the_clock_moves(
            deliveries in prop::collection::vec((0..20u8, 0..300i64), 0..100),
        ) {
            let mut freshness = Freshness::new(at(0));
            let mut admitted = HashSet::new();
            for (message, now) in deliveries {
                let sent = at(15 * i64::from(message));
                if freshness.admit(Nonce([message; 32]), sent, at(now)).is_ok() {
                    prop_assert!(admitted.insert(message));
                }
            }
        }
    }
}
