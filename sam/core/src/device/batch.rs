//! The order of writes: the host stores a batch that it cannot read, and then NVRAM names it (R3, R5).

use alloc::string::String;
use alloc::vec::Vec;

use jiff::Timestamp;
use muhar_portable::api::Code;
use muhar_portable::{Blob, Digest, join};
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
pub const BATCH_IV: [u8; 12] = [0; 12];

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

pub(super) fn seal(platform: &impl Platform, tickets: &[Ticket]) -> Result<Sealed> {
    let now = platform.now();
    State::with(platform, |state| {
        if state.batches.closed.is_none() && state.batches.open.load > 0 {
            close(platform, state, now)?;
        }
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
        Ok(Sealed {
            answers: tickets.iter().take(MAX_TICKETS).map(&mut answer).collect(),
            committed: state.nvram.head.as_ref().map(committed),
            closed: closed.as_ref().map(|closed| closed.0.clone()),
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

/// If the token fails, all is left as it was.
fn close(platform: &impl Platform, state: &mut State, time: Timestamp) -> Result<()> {
    let charter = &state.trust.as_ref().ok_or_else(blank)?.charter;
    let (id, key) = (
        Digest(platform.random_bytes()),
        Digest(platform.random_bytes()),
    );
    let (parent, number, first) = (state.head.batch, state.head.number + 1, state.head.log.size);
    let mut head = Head {
        batch: id,
        number,
        time,
        tree: state.tree.root,
        ..state.head.clone()
    };
    let lines: Vec<_> = state
        .batches
        .open
        .entries
        .iter()
        .map(|entry| head.log.append(entry))
        .collect();
    let json = crate::to_json(&head);
    let sealed_head = platform.seal(keys::LOG_SEALING, &Head::context(), &json)?;

    let mut batch = core::mem::take(&mut state.batches.open);
    let (writes, nodes) = (
        core::mem::take(&mut batch.writes),
        state.tree.written_by(number),
    );
    let changes = Changes {
        time,
        writes,
        nodes,
        first,
    };
    let changes = crate::to_json(&changes);
    let text = join(
        &[&changes, lines.join("\n").as_bytes(), &sealed_head],
        changes.len() + batch.allotted + HEAD_BYTES,
    );
    let encrypted = Blob(platform.encrypt(&key.0, &BATCH_IV, &id.0, &text));
    let quorum = Quorum::new(charter.terms.threshold, charter.serving(true));
    let nvram = Nvram {
        head: Some(head.clone()),
        parent,
        key,
        quorum,
        offer: None,
        is_founding: false,
    };
    state.batches.closed = Some((
        Closed {
            id,
            parent,
            number,
            encrypted,
        },
        nvram,
        batch,
    ));
    state.head = head;
    Ok(())
}
