//! Holds an answer back until its cause is on disk (I6, I7).

use jiff::Timestamp;
use muhar_audit::Entry;
use muhar_protocol::GrantId;
use muhar_protocol::api::Refusal;

use super::{Core, SealedRecord};

/// What one operation changes and logs. A refusal has one too: a wrong PIN is a change.
pub(crate) struct Journal {
    pub(super) writes: Vec<Write>,
    /// The operation's own entry. It gains each fact once that has been verified.
    pub(super) entry: Entry,
    pub(super) consequence: Option<Entry>,
}

pub(crate) enum Write {
    /// Must fail if the grant is already marked.
    UseGrant(GrantId, Timestamp),
    /// Must fail if the key or the certificate is already stored.
    Insert(SealedRecord),
    /// Must fail unless it replaces the revision before its own.
    Update(SealedRecord),
}

impl Journal {
    pub(crate) fn writes(&self) -> &[Write] {
        &self.writes
    }

    pub(crate) fn entries(&self) -> Vec<Entry> {
        [&self.entry]
            .into_iter()
            .chain(&self.consequence)
            .cloned()
            .collect()
    }
}

/// An answer that cannot be read yet.
pub(crate) struct Held<T> {
    journal: Journal,
    answer: Result<T, Refusal>,
}

impl<T> Held<T> {
    pub(super) fn decide(
        entry: Entry,
        steps: impl FnOnce(&mut Journal) -> Result<T, Refusal>,
    ) -> Self {
        let mut journal = Journal {
            writes: Vec::new(),
            entry,
            consequence: None,
        };
        let answer = steps(&mut journal);
        if let Err(refusal) = &answer {
            journal.entry = journal.entry.refused(refusal.code);
        }
        Self { journal, answer }
    }

    pub(crate) fn journal(&self) -> &Journal {
        &self.journal
    }
}

/// The ledger's word that a whole journal is on disk.
pub(crate) struct Durable;

impl Core {
    pub(crate) fn release<T>(&self, held: Held<T>, _: Durable) -> Result<T, Refusal> {
        for write in &held.journal.writes {
            if let Write::Update(record) = write {
                self.revisions.remember(record);
            }
        }
        held.answer
    }
}
