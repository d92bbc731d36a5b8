//! What a device has in NVRAM, and what it has decided since.

use alloc::collections::BTreeMap;
use alloc::string::String;
use alloc::sync::Arc;
use alloc::vec::Vec;

use jiff::{SignedDuration, Timestamp};
use muhar_portable::custody::Officer;
use muhar_portable::{Blob, Digest, Expiring, Nonce, OrderId};
use serde::{Deserialize, Serialize};

use super::{Answer, Approval, Head, Tree, Trust, Write};

/// Each task counts one, and each name that it needs one more.
pub(crate) const MAX_LOAD: usize = 256;

/// Stands for an answer until its batch is committed.
pub type Ticket = Nonce;

/// At most 4,000 bytes as JSON (R7).
#[derive(Clone, Default, Deserialize, Serialize)]
pub(crate) struct Nvram {
    pub(crate) head: Option<Head>,
    /// The id of the batch before the head's, and the key of the head's own.
    pub(crate) parent: Digest,
    pub(crate) key: Digest,
    /// Who may order a restore, whichever charter it goes back to (R6).
    pub(crate) quorum: Quorum,
    /// The order for which a key is on offer. Any commit spends it.
    pub(crate) offer: Option<OrderId>,
    /// A ceremony has begun, so any master key in the token is its own.
    pub(crate) is_founding: bool,
}

#[derive(Clone, Default, Deserialize, Serialize)]
pub(crate) struct Quorum {
    pub(crate) threshold: u8,
    pub(crate) fingerprints: Blob,
}

pub(crate) struct State {
    pub(crate) nvram: Nvram,
    pub(crate) is_writing: bool,
    /// These three are as the open batch leaves them. There is no trust before `open`.
    pub(crate) head: Head,
    pub(crate) tree: Tree,
    pub(crate) trust: Option<Arc<Trust>>,
    pub(crate) batches: Batches,
    /// The names, in hex, that a decision under way has to itself, and since when.
    pub(crate) reserved: BTreeMap<String, Timestamp>,
    /// Rises when a recovery replaces the head, so that what was under way is dropped.
    pub(crate) epoch: u64,
}

impl Quorum {
    pub(crate) fn new<'a>(threshold: u8, officers: impl Iterator<Item = &'a Officer>) -> Self {
        let fingerprints = Blob(
            officers
                .flat_map(|officer| officer.fingerprint().0)
                .collect(),
        );
        Self {
            threshold,
            fingerprints,
        }
    }

    pub(crate) fn officers(&self) -> Vec<Digest> {
        self.fingerprints
            .as_chunks()
            .0
            .iter()
            .copied()
            .map(Digest)
            .collect()
    }
}

/// The batch that the host must make durable, and then commit. It cannot be withdrawn.
#[derive(Clone, Deserialize, Serialize)]
pub struct Closed {
    pub id: Digest,
    pub parent: Digest,
    pub number: u64,
    /// It follows the reply's JSON. While it is empty, the host is not told of the batch.
    #[serde(skip)]
    pub encrypted: Blob,
}

pub(crate) struct Batches {
    pub(crate) open: Batch,
    pub(crate) closed: Option<(Closed, Nvram, Batch)>,
    pub(crate) answers: Expiring<Ticket, Answer>,
}

#[derive(Default)]
pub(crate) struct Batch {
    pub(crate) writes: Vec<Write>,
    /// Closing the batch makes these the log's lines, and the writes part of the JSON in `changes`.
    pub(crate) entries: Vec<String>,
    pub(crate) changes: Vec<u8>,
    /// The room for those entries' lines.
    pub(crate) allotted: usize,
    pub(crate) load: usize,
    pub(crate) held: BTreeMap<Ticket, (Answer, Option<(Digest, Approval)>)>,
}

impl Default for Batches {
    fn default() -> Self {
        let answers = Expiring::new(SignedDuration::from_secs(60), 4 * MAX_LOAD);
        Self {
            open: Batch::default(),
            closed: None,
            answers,
        }
    }
}
