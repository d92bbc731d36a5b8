//! Holds an answer back until its cause is on disk (I6, I7).

use jiff::Timestamp;
use muhar_audit::{Entry, Event};
use muhar_protocol::api::Refusal;
use muhar_protocol::{CertificateId, GrantId, KeyId, KeyNotice, Signed, Username};

use crate::Core;

/// A row of the database. None of it is believed until the seal has been opened.
#[derive(Clone)]
pub struct SealedRecord {
    pub key_id: KeyId,
    pub account: Username,
    pub certificate_id: CertificateId,
    pub revision: i64,
    pub sealed: Vec<u8>,
}

/// What one operation changes and logs. A refusal has one too: a wrong PIN is a change.
pub struct Journal {
    pub(crate) writes: Vec<Write>,
    /// The operation's own entry. It gains each fact once that has been verified.
    pub(crate) entry: Entry,
    consequence: Option<Entry>,
}

pub enum Write {
    /// Must fail if the grant is already marked.
    UseGrant(GrantId, Timestamp),
    /// Must fail if the key or the certificate is already stored. The time is its expiry.
    Insert(SealedRecord, Timestamp),
    /// Must fail unless it replaces the revision before its own.
    Update(SealedRecord),
    /// When the sweep is to look at the record again.
    KeepUntil(KeyId, Timestamp),
    /// Must fail unless the key is at this revision.
    Destroy(KeyId, i64),
    /// For the CA. It replaces any earlier one about the certificate, but never a revocation.
    Notice(Signed<KeyNotice>),
}

impl Journal {
    /// A second entry, with the facts of the first.
    pub(crate) fn add_consequence(&mut self, event: Event) {
        self.consequence = Some(Entry {
            event,
            ..self.entry.clone()
        });
    }

    pub fn writes(&self) -> &[Write] {
        &self.writes
    }

    pub fn entries(&self) -> Vec<Entry> {
        [&self.entry]
            .into_iter()
            .chain(&self.consequence)
            .cloned()
            .collect()
    }
}

/// An answer that cannot be read yet.
pub struct Held<T> {
    journal: Journal,
    answer: Result<T, Refusal>,
}

impl<T> Held<T> {
    pub(crate) fn decide(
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

    pub fn journal(&self) -> &Journal {
        &self.journal
    }
}

/// The ledger's word that a whole journal is on disk.
pub struct Durable;

impl Core {
    pub fn release<T>(&self, held: Held<T>, _: Durable) -> Result<T, Refusal> {
        for write in &held.journal.writes {
            match write {
                Write::Update(record) => self.revisions.remember(record.key_id, record.revision),
                Write::Destroy(key, _) => self.revisions.remember(*key, i64::MAX),
                _ => {}
            }
        }
        held.answer
    }
}
