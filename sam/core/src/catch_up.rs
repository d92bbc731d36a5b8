//! What a restore does again to a key (I10). It can only stop one.

use jiff::Timestamp;
use muhar_audit::{Entry, Event};
use muhar_protocol::Standing;
use muhar_protocol::api::Refusal;

use crate::management::set_standing;
use crate::{Core, Held, Hsm, MAX_FAILURES, SealedRecord};

impl Core {
    /// With no count, the key is locked: its PIN was replaced, and the old one must not sign.
    pub fn restore_failures(
        &self,
        hsm: &impl Hsm,
        stored: SealedRecord,
        count: Option<u32>,
        time: Timestamp,
    ) -> Result<Option<Held<()>>, Refusal> {
        let (mut record, count) = (
            self.open_record(hsm, Some(stored))?,
            count.unwrap_or(MAX_FAILURES).min(MAX_FAILURES),
        );
        Ok((record.failures < count).then(|| {
            Held::decide(
                Entry::by_catch_up(Event::FailuresRestored, time),
                |journal| {
                    record.note_in(journal);
                    record.failures = count;
                    record.save(hsm, journal)
                },
            )
        }))
    }

    /// Suspends or revokes a key as of the entry's effective time, unless an officer has had a later word.
    pub fn restore_stop(
        &self,
        hsm: &impl Hsm,
        stored: SealedRecord,
        standing: Standing,
        entry: Entry,
    ) -> Result<Option<Held<()>>, Refusal> {
        let record = self.open_record(hsm, Some(stored))?;
        let is_due = match standing {
            Standing::Active => false,
            // A word that is dated in the future was given under a wrong clock, and may be the earlier.
            Standing::Suspended => {
                entry.effective > Some(record.standing_since) || record.standing_since > entry.time
            }
            Standing::Revoked(_) => true,
        };
        Ok(is_due.then(|| {
            Held::decide(entry, |journal| {
                record.note_in(journal);
                set_standing(hsm, journal, record, standing)
            })
        }))
    }
}
