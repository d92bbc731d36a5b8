//! The time steps whose one-time codes have been spent. Each works once (RFC 6238, 5.2).

use muhar_database::{Error, Statement, Store, sql};
use muhar_lifecycle::Clock;

use crate::rules::factors::STEP_SECONDS;

/// A used code is remembered for a day of steps, in case a clock is set back.
const REMEMBERED_STEPS: i64 = 2880;

#[derive(Clone)]
pub struct UsedCodes(pub(crate) Store);

impl UsedCodes {
    /// For a username, or `officer:NAME`.
    pub async fn contains(&self, account: &str, step: i64) -> Result<bool, Error> {
        let query = sql("SELECT step FROM used_codes WHERE account = $1 AND step = $2");
        Ok(self.0.row(query.bind(account).bind(step)).await?.is_some())
    }

    pub(crate) fn forget(account: &str) -> Statement {
        sql("DELETE FROM used_codes WHERE account = $1").bind(account)
    }

    pub(crate) fn spend(account: &str, step: i64, clock: &Clock) -> [Statement; 2] {
        let spend = sql("INSERT INTO used_codes VALUES ($1, $2) ON CONFLICT DO NOTHING");
        let forget = sql("DELETE FROM used_codes WHERE account = $1 AND step < $2");
        let oldest = clock.now().as_second() / STEP_SECONDS - REMEMBERED_STEPS;
        let spend = spend.bind(account).bind(step).guarded();
        [spend, forget.bind(account).bind(oldest)]
    }
}
