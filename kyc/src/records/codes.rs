//! One-time codes that are sent by SMS or email (eSign 3.3, 4.3.2).

use jiff::{SignedDuration, Timestamp};
use muhar_protocol::{Factor, Purpose};
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::sealed_records::Record;
use crate::rules::typed_code::Typed;

pub(crate) const LIFETIME: SignedDuration = SignedDuration::from_mins(10);
pub(crate) const INTERVAL: SignedDuration = SignedDuration::from_mins(1);
/// A code that has longer than this to run is sent again, so a stranger's request cannot void it.
const WORTH_REPEATING: SignedDuration = SignedDuration::from_mins(3);
const HOUR: SignedDuration = SignedDuration::from_hours(1);
const DAY: SignedDuration = SignedDuration::from_hours(24);
const MAX_SENT: usize = 10;

#[derive(Clone, Deserialize, Serialize)]
pub(crate) struct Sent {
    pub(crate) code: Zeroizing<String>,
    expires: Timestamp,
}

/// When codes went to one recipient.
#[derive(Default, Deserialize, Serialize)]
struct Quota(Vec<Timestamp>);

/// An account's. Each is good for one purpose.
#[derive(Default, Deserialize, Serialize)]
pub(crate) struct Codes {
    live: Vec<(Purpose, Factor, Sent)>,
    /// Those for signing are counted apart, since a stranger can ask for the others.
    unused: [Quota; 2],
}

impl Sent {
    pub(crate) fn new(now: Timestamp) -> Self {
        let code = format!("{:06}", u64::from_be_bytes(muhar_pki::random()) % 1_000_000);
        Self {
            code: code.into(),
            expires: now + LIFETIME,
        }
    }

    pub(crate) fn accepts(&self, typed: &Typed, now: Timestamp) -> bool {
        typed.is(&self.code) && now < self.expires && self.expires <= now + 2 * LIFETIME
    }
}

impl Quota {
    /// One a minute, and ten in the period.
    fn take(&mut self, period: SignedDuration, now: Timestamp) -> bool {
        self.forget_future(now);
        self.0.retain(|&time| now < time + period);
        let is_allowed =
            self.0.len() < MAX_SENT && self.0.last().is_none_or(|&last| now >= last + INTERVAL);
        self.0.extend(is_allowed.then_some(now));
        is_allowed
    }

    /// What a wrong clock dated would hold up every code until then.
    fn forget_future(&mut self, now: Timestamp) {
        self.0.retain(|&time| time < now + LIFETIME);
    }

    fn ends(&self, period: SignedDuration) -> Timestamp {
        self.0.last().copied().unwrap_or_default() + period
    }
}

impl Record for Codes {
    const KIND: &str = "codes";

    fn expires(&self) -> Timestamp {
        let ends = self.live.iter().map(|(.., sent)| sent.expires);
        ends.chain(self.unused.iter().map(|quota| quota.ends(HOUR)))
            .max()
            .unwrap_or_default()
    }
}

impl Codes {
    pub(crate) fn issue(&mut self, purpose: Purpose, by: Factor, now: Timestamp) -> Option<Sent> {
        let own = usize::from(purpose.is_signing());
        self.unused[1 - own].forget_future(now);
        self.live
            .retain(|(.., sent)| sent.expires <= now + 2 * LIFETIME);
        (now >= self.unused[1 - own].ends(INTERVAL) && self.unused[own].take(HOUR, now))
            .then_some(())?;
        let is_same = |live: &(_, _, _)| (live.0, live.1) == (purpose, by);
        let place = self.live.iter().position(is_same);
        let old = place.map(|place| self.live.swap_remove(place).2);
        let sent = old
            .filter(|old| now + WORTH_REPEATING < old.expires)
            .unwrap_or_else(|| Sent::new(now));
        self.live.push((purpose, by, sent.clone()));
        Some(sent)
    }

    /// Spends the code if it is right, and says how it was sent.
    pub(crate) fn spend(
        &mut self,
        purpose: Purpose,
        typed: &Typed,
        now: Timestamp,
    ) -> Option<Factor> {
        let is_right = |live: &(_, _, Sent)| live.0 == purpose && live.2.accepts(typed, now);
        let place = self.live.iter().position(is_right)?;
        self.unused = Default::default();
        Some(self.live.swap_remove(place).1)
    }
}

/// Codes that went to a number or an address which no account has vouched for.
#[derive(Default, Deserialize, Serialize)]
pub(crate) struct RecipientQuota(Quota);

impl Record for RecipientQuota {
    const KIND: &str = "ration";

    fn expires(&self) -> Timestamp {
        self.0.ends(DAY)
    }
}

impl RecipientQuota {
    /// One a minute and ten a day.
    pub(crate) fn take(&mut self, now: Timestamp) -> bool {
        self.0.take(DAY, now)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    #[test]
    fn stranger_cannot_use_up_the_codes_for_signing() {
        let (mut codes, minute) = (Codes::default(), |number| {
            Timestamp::UNIX_EPOCH + INTERVAL * number
        });
        assert_eq!(
            (1..30)
                .filter_map(|number| codes.issue(Purpose::Revoke, Factor::Sms, minute(number)))
                .count(),
            10
        );
        assert!(
            codes
                .issue(Purpose::Sign, Factor::Sms, minute(30))
                .is_some()
        );
    }

    #[test]
    fn codes_sent_under_a_clock_that_was_ahead_neither_last_nor_hold_up_others() {
        let (mut codes, now) = (Codes::default(), Timestamp::UNIX_EPOCH + HOUR);
        let early = codes
            .issue(Purpose::Sign, Factor::Sms, now + HOUR * 2400)
            .unwrap();
        assert!(!early.accepts(&Typed::plain(&early.code.parse().unwrap()), now));
        assert!(codes.issue(Purpose::Revoke, Factor::Sms, now).is_some());
        assert!(
            codes
                .issue(Purpose::Sign, Factor::Sms, now + INTERVAL)
                .is_some()
        );
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn code_is_rationed_and_works_once_in_time_for_its_purpose(steps in prop::collection::vec((0..8u8, 0..400i64), 0..80)) {
            let (mut codes, mut now) = (Codes::default(), Timestamp::UNIX_EPOCH + HOUR);
            let (mut last, mut unused) = (None::<Sent>, Vec::new());
            for (action, seconds) in steps {
                now += SignedDuration::from_secs(seconds);
                let typed = Typed::plain(&last.as_ref().map_or("000000", |sent| &sent.code).parse().unwrap());
                match action {
                    0 => {
                        let is_live = last.as_ref().is_some_and(|sent| now < sent.expires);
                        prop_assert_eq!(codes.spend(Purpose::Sign, &typed, now).is_some(), is_live);
                        prop_assert!(codes.spend(Purpose::Sign, &typed, now).is_none());
                        if is_live { (last, unused) = (None, Vec::new()); }
                    }
                    1 => prop_assert!(codes.spend(Purpose::Revoke, &typed, now).is_none()),
                    _ => {
                        unused.retain(|&time| now < time + HOUR);
                        let is_allowed = unused.len() < 10 && unused.iter().all(|&time| now >= time + INTERVAL);
                        let sent = codes.issue(Purpose::Sign, Factor::Sms, now);
                        prop_assert_eq!(sent.is_some(), is_allowed);
                        prop_assert!(sent.iter().all(|sent| sent.expires <= now + LIFETIME));
                        unused.extend(is_allowed.then_some(now));
                        last = sent.or(last);
                    }
                }
            }
        }
    }
}
