//! The limit on guessing an account's factors.
//!
//! Anyone who knows a username can fail on purpose, so the limit is a pause and not a lock, and it
//! holds only for its own counter. A success clears only its own counter too.

use jiff::{SignedDuration, Timestamp};
use muhar_database::{Error, Statement, sql};
use muhar_lifecycle::{Clock, Node};
use muhar_protocol::{Digest, Factor, Purpose};

const FAILURES_PER_PAUSE: u32 = 5;
const FIRST_PAUSE: SignedDuration = SignedDuration::from_mins(15);
const LONGEST_PAUSE: SignedDuration = SignedDuration::from_hours(24);

#[derive(Clone, Copy)]
pub(crate) enum Counter {
    /// Guesses at a six-digit code, and at the PIN where the purpose takes one. A stolen phone's right
    /// codes do not reset the PIN's count, and nobody can spend a signing's without a transaction.
    Code(Purpose),
    /// Guesses at the PIN by whoever has this passkey, key or token. No stranger can spend them.
    PinWith(Factor),
    /// The same, by the token's keyed hash, where only an upstream provider can tell whose it is.
    PinWithToken(Digest),
}

#[derive(Clone, Default)]
pub(crate) struct Attempts {
    /// A username, or a key with a colon in it for what is not an account here.
    subject: String,
    counter: String,
    /// In a row.
    pub(crate) failures: u32,
    paused_until: Timestamp,
    revision: i64,
    /// The purge counts from here.
    used: Timestamp,
}

impl Attempts {
    pub(crate) async fn load(node: &Node, subject: &str, counter: Counter) -> Result<Self, Error> {
        let fresh = Self {
            subject: subject.into(),
            counter: counter.name(),
            used: node.clock.latest(),
            ..Self::default()
        };
        let query = sql("SELECT * FROM attempts WHERE account = $1 AND counter = $2");
        let query = query.bind(subject).bind(&*fresh.counter);
        let Some(row) = node.store().row(query).await? else {
            return Ok(fresh);
        };
        Ok(Self {
            failures: row.decode("failures", |count: i64| count.try_into())?,
            paused_until: row.time("paused_until")?,
            revision: row.get("revision")?,
            ..fresh
        })
    }

    /// A pause that ends later than any can was dated by a wrong clock, and holds nobody up.
    pub(crate) fn is_paused(&self, now: Timestamp) -> bool {
        now < self.paused_until && self.paused_until <= now + LONGEST_PAUSE + FIRST_PAUSE
    }

    pub(crate) fn is_stored(&self) -> bool {
        self.revision > 0
    }

    pub(crate) fn is_first_pause(&self) -> bool {
        self.failures == FAILURES_PER_PAUSE
    }

    /// Every fifth failure in a row starts a pause, twice as long as the last.
    pub(crate) fn after(self, right: bool, now: Timestamp) -> Self {
        let failures = if right { 0 } else { self.failures + 1 };
        let paused_until = match (failures / FAILURES_PER_PAUSE, failures % FAILURES_PER_PAUSE) {
            (pauses @ 1.., 0) => now + LONGEST_PAUSE.min(FIRST_PAUSE * (1 << (pauses - 1).min(8))),
            _ => Timestamp::UNIX_EPOCH,
        };
        Self {
            failures,
            paused_until,
            ..self.unchanged()
        }
    }

    pub(crate) fn unchanged(self) -> Self {
        Self {
            revision: self.revision + 1,
            ..self
        }
    }

    /// Guarded, so that of two nodes that read the same count only one gets to answer.
    pub(crate) fn save(&self) -> Statement {
        sql("INSERT INTO attempts VALUES ($1, $2, $3, $4, $5, $6)
            ON CONFLICT (account, counter) DO UPDATE SET failures = $3, paused_until = $4, revision = $5, saved = $6
             WHERE attempts.revision = $5 - 1")
        .bind(&*self.subject).bind(&*self.counter)
        .bind(i64::from(self.failures))
        .bind(self.paused_until)
        .bind(self.revision).bind(self.used)
        .guarded()
    }

    pub(crate) fn clear(account: &str) -> Statement {
        sql(
            "UPDATE attempts SET failures = 0, paused_until = 0, revision = revision + 1
            WHERE account = $1",
        )
        .bind(account)
    }
}

impl Counter {
    /// For a factor that has been replaced: what its last holder did is not the next one's doing.
    pub(crate) fn clear(self, account: &str) -> Statement {
        sql(
            "UPDATE attempts SET failures = 0, paused_until = 0, revision = revision + 1
             WHERE account = $1 AND counter = $2",
        )
        .bind(account)
        .bind(self.name())
    }

    /// Stores it with no failures, unless it is stored.
    pub(crate) fn start(self, account: &str, clock: &Clock) -> Statement {
        sql("INSERT INTO attempts VALUES ($1, $2, 0, 0, 1, $3) ON CONFLICT DO NOTHING")
            .bind(account)
            .bind(self.name())
            .bind(clock.latest())
    }

    fn name(self) -> String {
        match self {
            Self::Code(purpose @ (Purpose::Sign | Purpose::SignOnce | Purpose::Activate)) => {
                purpose.as_str().into()
            }
            Self::Code(purpose) if purpose.needs_kyc_pin() => "pin".into(),
            Self::Code(_) => "portal".into(),
            Self::PinWith(factor) => format!("pin with {}", factor.as_str()),
            Self::PinWithToken(tag) => format!("pin with {tag}"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pauses_double_up_to_a_day_and_a_success_starts_over() {
        let now = Timestamp::from_second(1_800_000_000).unwrap();
        let mut attempts = Attempts::default();
        let mut pauses = Vec::new();
        for failure in 1..=50 {
            attempts = attempts.after(false, now);
            assert_eq!(attempts.is_paused(now), failure % 5 == 0);
            if attempts.is_paused(now) {
                pauses.push(attempts.paused_until.duration_since(now).as_mins());
            }
        }
        assert_eq!(pauses, [15, 30, 60, 120, 240, 480, 960, 1440, 1440, 1440]);
        assert_eq!(attempts.after(true, now).after(false, now).failures, 1);
    }
}
