//! The few hashes that stand for all that the host stores (R2, R4).

use alloc::collections::BTreeMap;
use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use jiff::Timestamp;
use muhar_portable::{Blob, Digest, hash_fields};
use muhar_x509::sha256;
use serde::{Deserialize, Serialize};

#[derive(Clone, Default, Deserialize, Serialize)]
pub(crate) struct Head {
    /// The last batch's random id, its number, and when it was sealed.
    pub(crate) batch: Digest,
    pub(crate) number: u64,
    pub(crate) time: Timestamp,
    /// The hash of the signed charter.
    pub(crate) charter: Digest,
    pub(crate) tree: Digest,
    /// How many records are under each generation of master keys.
    pub(crate) records: BTreeMap<u32, u64>,
    pub(crate) log: LogHead,
    pub(crate) stage: Stage,
}

#[derive(Clone, Copy, Default, Deserialize, Eq, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Stage {
    #[default]
    Serving,
    /// It is taking up a single-process SAM's rows.
    Moving,
    /// After a restore, it is stopping again what was stopped.
    CatchingUp,
}

/// The right edge of the log's RFC 6962 tree, which is all that is needed to add to it.
#[derive(Clone, Default, Deserialize, Serialize)]
pub struct LogHead {
    /// `muhar/`, the log's name, a slash and a random part.
    pub origin: String,
    pub size: u64,
    /// The newest leaf.
    pub last: Digest,
    /// The roots of the complete subtrees, largest first.
    pub peaks: Blob,
}

/// The parts of a C2SP signed note.
#[derive(Deserialize, Serialize)]
pub struct Note {
    /// The verifier key.
    pub key: String,
    pub text: String,
    pub signature: Blob,
}

impl Head {
    pub(crate) fn context() -> Digest {
        hash_fields(&[b"muhar/1 device head"])
    }
}

impl LogHead {
    /// So that the peaks fit in NVRAM (R7).
    pub(crate) const MAX_SIZE: u64 = 1 << 47;

    /// Numbers an entry's JSON, and gives its line.
    pub(crate) fn append(&mut self, entry: &str) -> String {
        let name = self
            .origin
            .rsplit_once('/')
            .and_then(|(name, _)| name.strip_prefix("muhar/"));
        let (name, seq, prev, rest) = (name.unwrap_or_default(), self.size, self.last, &entry[1..]);
        let line = format!(r#"{{"v":1,"log":"{name}","seq":{seq},"prev":"{prev}",{rest}"#);
        self.last = Digest::of(&[&[0], line.as_bytes()].concat());
        let merged = self
            .peaks
            .0
            .split_off(self.peaks.len() - 32 * seq.trailing_ones() as usize);
        self.peaks
            .0
            .extend(fold(&[&merged[..], &self.last.0].concat()));
        self.size += 1;
        line
    }

    pub(crate) fn root(&self) -> [u8; 32] {
        fold(&self.peaks)
    }
}

/// The root over these subtrees' roots, largest first.
fn fold(peaks: &[u8]) -> [u8; 32] {
    let peaks: Vec<[u8; 32]> = peaks.as_chunks().0.into();
    let join = |right: [u8; 32], left: [u8; 32]| sha256(&[&[1], &left[..], &right].concat());
    peaks.into_iter().rev().reduce(join).unwrap_or(sha256(&[]))
}
