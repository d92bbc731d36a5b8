//! What a restore does again to a key (I10). It can only stop one. Each says whether it did.

use alloc::vec::Vec;

use jiff::Timestamp;
use muhar_portable::custody::MAX_OFFICERS;
use muhar_portable::{Entry, Event, OfficerName, Standing, Username};

use super::Decision;
use crate::state::{MAX_FAILURES, Record};
use crate::{Platform, Result};

impl<P: Platform> Decision<'_, P> {
    /// With no count, the key is locked: its PIN was replaced, and the old one must not sign.
    pub(crate) fn restore_failures(
        &mut self,
        account: &Username,
        count: Option<u32>,
        time: Timestamp,
    ) -> Result<bool> {
        let mut record = self.open_record(account, None)?;
        let count = count.unwrap_or(MAX_FAILURES).min(MAX_FAILURES);
        if record.failures >= count {
            return Ok(false);
        }
        self.log_again(Event::FailuresRestored, &record, time);
        record.failures = count;
        self.save(&mut record).map(|()| true)
    }

    /// Suspends or revokes a key as of that time, unless an officer has had a later word.
    pub(crate) fn restore_stop(
        &mut self,
        account: &Username,
        standing: Standing,
        officers: Option<Vec<OfficerName>>,
        time: Timestamp,
    ) -> Result<bool> {
        let record = self.open_record(account, None)?;
        // A word that is dated in the future was given under a wrong clock, and may be the earlier.
        let is_latest = time > record.standing_since || record.standing_since > self.call.now;
        let event = match standing {
            Standing::Suspended if is_latest => Event::KeySuspended,
            Standing::Revoked(_) => Event::KeyDestroyed,
            _ => return Ok(false),
        };
        self.log_again(event, &record, time);
        self.journal.entry.officers = officers.filter(|names| names.len() <= MAX_OFFICERS);
        self.set_standing(record, standing).map(|()| true)
    }

    fn log_again(&mut self, event: Event, record: &Record, time: Timestamp) {
        self.journal
            .log(Entry::new(event, "catch-up", self.call.now).effective(time));
        self.note(record);
    }
}
