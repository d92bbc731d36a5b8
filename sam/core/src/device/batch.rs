//! The order of writes: the host stores a batch that it cannot read, and then NVRAM names it (R3, R5).

use alloc::string::String;
use alloc::vec::Vec;
use core::mem::take;

use jiff::Timestamp;
use muhar_portable::api::Code;
use muhar_portable::{Blob, Crypto, Digest, join, unpack};
use serde::{Deserialize, Serialize};

use super::nvram::blank;
use crate::state::{Batch, Batches, Closed, Head, MAX_LOAD, Nvram, Quorum, State, Ticket};
use crate::{Answer, Held, Platform, Result, Write, keys};

/// Above the start of a line, and above a sealed head.
const LINE_BYTES: usize = 200;
const HEAD_BYTES: usize = 3200;
/// In one `seal`. More than can be waiting at once.
const MAX_TICKETS: usize = 16 * MAX_LOAD;
/// Each batch has a key of its own.
const IV: [u8; 12] = [0; 12];

#[derive(Deserialize, Serialize)]
pub struct Sealed {
    pub committed: Option<Committed>,
    pub closed: Option<Closed>,
    /// For each ticket that was asked about, unless it must go on waiting.
    pub answers: Vec<Option<Answer>>,
}

/// The batch that NVRAM names.
#[derive(Deserialize, Serialize)]
pub struct Committed {
    pub id: Digest,
    pub parent: Digest,
    pub number: u64,
    pub key: Digest,
}

/// What the host must apply. A batch is this, the log's lines and the sealed head, as three fields.
#[derive(Deserialize, Serialize)]
pub struct Changes {
    pub time: Timestamp,
    pub writes: Vec<Write>,
    pub nodes: Vec<(String, Blob)>,
    /// The number of the first line.
    pub first: u64,
}

impl Batch {
    pub(super) fn add(&mut self, ticket: Ticket, Held { journal, answer }: Held, names: usize) {
        let to_json = |entry| serde_json::to_string(entry).expect("an entry is plain data");
        let entries: Vec<_> = journal.entries().map(to_json).collect();
        let length = || entries.iter().map(|entry| entry.len() + LINE_BYTES).sum();
        self.allotted += journal.allotment.unwrap_or_else(length);
        self.load += 1 + names;
        self.entries.extend(entries);
        self.writes.extend(journal.writes);
        self.held.insert(ticket, (answer, journal.session));
    }
}

impl Committed {
    /// For the host. Gives the log's lines and the sealed head too.
    pub fn open(
        &self,
        crypto: &impl Crypto,
        encrypted: &[u8],
    ) -> Option<(Changes, Vec<String>, Blob)> {
        let text = crypto.decrypt(&self.key.0, &IV, &self.id.0, encrypted)?;
        let [changes, lines, head] = unpack(&text)?;
        let lines = str::from_utf8(lines).ok()?.lines().map(Into::into);
        let changes = serde_json::from_slice(changes).ok()?;
        Some((changes, lines.collect(), Blob(head.into())))
    }
}

pub(super) fn seal(platform: &impl Platform, tickets: &[Ticket]) -> Result<Sealed> {
    let now = platform.now();
    let to_encrypt = State::with(platform, |state| {
        if state.batches.closed.is_none() && state.batches.open.load > 0 {
            close(platform, state, now)?;
        }
        let closed = state.batches.closed.as_ref();
        let plain = closed.filter(|(closed, ..)| closed.encrypted.is_empty());
        Ok(plain.and_then(|(_, nvram, _)| nvram.head.clone()))
    })?;
    if let Some(head) = to_encrypt {
        encrypt(platform, &head)?;
    }
    State::with(platform, |state| {
        let (
            Batches {
                open,
                closed,
                answers,
            },
            Nvram { parent, key, .. },
        ) = (&mut state.batches, &state.nvram);
        let mut answer = |ticket| {
            let waits = open.held.contains_key(ticket)
                || closed
                    .iter()
                    .any(|closed| closed.2.held.contains_key(ticket));
            let lost = || Err(Code::Unavailable.because("the device has lost the request"));
            (!waits).then(|| answers.take(ticket, now).unwrap_or_else(lost))
        };
        let committed = |head: &Head| Committed {
            id: head.batch,
            parent: *parent,
            number: head.number,
            key: *key,
        };
        let closed = closed.as_ref().map(|closed| closed.0.clone());
        Ok(Sealed {
            answers: tickets.iter().take(MAX_TICKETS).map(&mut answer).collect(),
            committed: state.nvram.head.as_ref().map(committed),
            closed: closed.filter(|closed| !closed.encrypted.is_empty()),
        })
    })
}

/// Only from here on does any answer, entry or session token of the batch exist outside.
pub(super) fn commit(platform: &impl Platform, id: Digest) -> Result<()> {
    let nvram = State::store(platform, |state| match &state.batches.closed {
        Some((closed, nvram, _)) if closed.id == id => Ok(nvram.clone()),
        _ => Err(Code::Expired.because("the batch is committed already, or lost")),
    })?;
    let now = platform.now();
    platform.with_memory(|memory| {
        let state = memory.state.as_mut().ok_or_else(blank)?;
        let (closed, _, batch) = state.batches.closed.take().ok_or_else(blank)?;
        state.stored(nvram);
        state.tree.committed = closed.number;
        for (ticket, (answer, session)) in batch.held {
            state.batches.answers.insert(ticket, answer, now);
            if let Some((token, approval)) = session {
                memory.sessions.insert(token, approval, now);
            }
        }
        Ok(())
    })
}

/// Numbers the open batch's entries, and fixes what NVRAM will say of it.
fn close(platform: &impl Platform, state: &mut State, time: Timestamp) -> Result<()> {
    let charter = &state.trust.as_ref().ok_or_else(blank)?.charter;
    let (head, mut batch) = (&mut state.head, take(&mut state.batches.open));
    let closed = Closed {
        id: Digest(platform.random_bytes()),
        parent: head.batch,
        number: head.number + 1,
        encrypted: Blob::default(),
    };
    batch.changes = crate::to_json(&Changes {
        time,
        writes: take(&mut batch.writes),
        nodes: state.tree.written_by(closed.number),
        first: head.log.size,
    });
    for entry in &mut batch.entries {
        *entry = head.log.append(entry);
    }
    (head.batch, head.number) = (closed.id, closed.number);
    (head.time, head.tree) = (time, state.tree.root);
    let nvram = Nvram {
        head: Some(head.clone()),
        parent: closed.parent,
        key: Digest(platform.random_bytes()),
        quorum: Quorum::new(charter.terms.threshold, charter.serving(true)),
        offer: None,
        is_founding: false,
    };
    state.batches.closed = Some((closed, nvram, batch));
    Ok(())
}

/// If the token fails or never answers, the next `seal` tries again.
fn encrypt(platform: &impl Platform, head: &Head) -> Result<()> {
    let sealed_head = platform.seal(keys::LOG_SEALING, &Head::context(), &crate::to_json(head))?;
    State::with(platform, |state| {
        // The key must encrypt only once, though two commands may have got this far.
        if let Some((closed, nvram, batch)) = &mut state.batches.closed
            && closed.id == head.batch
            && closed.encrypted.is_empty()
        {
            let (changes, lines) = (
                take(&mut batch.changes),
                take(&mut batch.entries).join("\n"),
            );
            let length = changes.len() + batch.allotted + HEAD_BYTES;
            let text = join(&[&changes, lines.as_bytes(), &sealed_head], length);
            closed.encrypted = Blob(platform.encrypt(&nvram.key.0, &IV, &closed.id.0, &text));
        }
        Ok(())
    })
}
