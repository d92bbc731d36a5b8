//! Holds an answer back until its cause is durable (I6, I7).

use alloc::boxed::Box;
use alloc::vec::Vec;

use jiff::Timestamp;
use muhar_portable::custody::Charter;
use muhar_portable::{Call, Digest, Entry, Event, GrantId, KeyId, KeyNotice, Signed};
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use super::{Approval, Note, SealedRecord};
use crate::Result;

/// The request's reply as JSON, or its refusal.
pub type Answer = Result<Box<RawValue>>;

/// What one request changes and logs. A refusal has one too: a wrong PIN is a change.
pub struct Journal {
    pub writes: Vec<Write>,
    /// The request's own entry. It gains each fact once that has been verified.
    pub(crate) entry: Entry,
    is_logged: bool,
    consequence: Option<Entry>,
    /// For a device's tree: what has become of the request's key.
    pub(crate) fate: Option<Fate>,
    /// For a device's batch: the room that a PIN attempt's entries take, whatever the verdict (R3).
    pub(crate) allotment: Option<usize>,
    pub(crate) session: Option<(Digest, Approval)>,
}

/// In a single process, the database enforces each "must". A device's tree has done so already.
#[derive(Deserialize, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Write {
    /// Must fail if the grant is already marked.
    UseGrant(GrantId, Timestamp),
    ForgetGrant(GrantId),
    /// Must fail if the key or the certificate is already stored. The time is its expiry.
    Insert(SealedRecord, Timestamp),
    /// Must fail unless it replaces the revision before its own.
    Update(SealedRecord),
    /// The same revision under newer keys. It must leave any other revision alone.
    Renew(SealedRecord),
    /// When the sweep is to look at the record again.
    KeepUntil(KeyId, Timestamp),
    /// Must fail unless the key is at this revision.
    Destroy(KeyId, i64),
    /// For the CA. It replaces any earlier one about the certificate, but never a revocation.
    Notice(Signed<KeyNotice>),
    Charter(Signed<Charter>),
    /// The note in which a log names the key that a device signs it with.
    Succession(Note),
}

pub(crate) enum Fate {
    Kept {
        leaf: Digest,
        generation: u32,
        suspended_until: Option<Timestamp>,
    },
    Gone,
}

impl Journal {
    /// With no event, nothing is logged unless [`Self::log`] is called.
    pub(crate) fn new(call: &Call, event: Option<Event>) -> Self {
        Self {
            writes: Vec::new(),
            entry: call.entry(event.unwrap_or(Event::KeyRequested)),
            is_logged: event.is_some(),
            consequence: None,
            fate: None,
            allotment: None,
            session: None,
        }
    }

    pub(crate) fn log(&mut self, entry: Entry) {
        (self.entry, self.is_logged) = (entry, true);
    }

    /// A second entry, with the facts of the first.
    pub(crate) fn add_consequence(&mut self, event: Event) {
        self.consequence = Some(Entry {
            event,
            ..self.entry.clone()
        });
    }

    pub(crate) fn hold(mut self, answer: Answer) -> Held {
        if let Err(refusal) = &answer {
            self.entry = self.entry.refused(refusal.code);
        }
        Held {
            journal: self,
            answer,
        }
    }

    pub fn entries(&self) -> impl Iterator<Item = &Entry> {
        let own = self.is_logged.then_some(&self.entry);
        own.into_iter().chain(&self.consequence)
    }

    pub fn is_empty(&self) -> bool {
        self.writes.is_empty() && !self.is_logged && self.fate.is_none()
    }
}

/// An answer that cannot be read yet.
pub struct Held {
    pub journal: Journal,
    pub(crate) answer: Answer,
}

/// A single process's word that a whole journal is on disk. A device takes nobody's.
pub struct Durable;
