//! An object's bytes: a header that Zstandard's readers skip, and then its entries, compressed.

use std::io::Read;

use anyhow::{Context, Result, ensure};
use muhar_audit::Frontier;
use muhar_audit::export::{Checkpoint, Keys};
use muhar_audit_writer::Moved;
use muhar_protocol::Digest;
use serde::{Deserialize, Serialize};
use tlog_tiles::{Hash, record_hash};

use crate::name::{Name, root};

/// RFC 8878, 3.1.2.
const SKIPPABLE: [u8; 4] = 0x184d_2a50_u32.to_le_bytes();
const FORMAT: u8 = 1;
const LEVEL: i32 = 3;
/// Of an object, and of its entries. A usual stretch has less than one of these 128 MB.
pub(crate) const MAX_BYTES: u64 = 128 << 20;

/// Entries that follow one another, and their place in the tree.
pub(crate) struct Object {
    pub(crate) before: Frontier,
    pub(crate) lines: Vec<String>,
    /// Only in a head.
    pub(crate) signed: Option<Signed>,
}

/// What an export has beside its entries.
#[derive(Clone, Deserialize, Serialize)]
pub(crate) struct Signed {
    pub(crate) checkpoint: String,
    pub(crate) key: String,
    pub(crate) succession: String,
}

#[derive(Deserialize, Serialize)]
struct Header {
    muhar_archive: u8,
    first: u64,
    peaks: Vec<Digest>,
    #[serde(skip_serializing_if = "Option::is_none")]
    signed: Option<Signed>,
}

impl Object {
    pub(crate) fn encode(&self) -> Result<Vec<u8>> {
        let header = serde_json::to_vec(&Header {
            muhar_archive: FORMAT,
            first: self.before.size(),
            peaks: self
                .before
                .peaks()
                .iter()
                .map(|peak| Digest(peak.0))
                .collect(),
            signed: self.signed.clone(),
        })?;
        let text: String = self.lines.iter().flat_map(|line| [line, "\n"]).collect();
        let length = u32::try_from(header.len())?.to_le_bytes();
        let entries = zstd::bulk::compress(text.as_bytes(), LEVEL)?;
        Ok([&SKIPPABLE[..], &length, &header, &entries].concat())
    }

    /// Fails unless it is what that name stands for.
    pub(crate) fn decode(bytes: &[u8], name: &Name) -> Result<Self> {
        let (header, entries) = split(bytes).context("its header is malformed")?;
        ensure!(
            header.muhar_archive == FORMAT,
            "it is of a format that this release does not read"
        );
        let mut text = String::new();
        let decoder = zstd::Decoder::with_buffer(entries)?;
        let read = decoder.take(MAX_BYTES).read_to_string(&mut text);
        read.context("its entries cannot be unpacked")?;
        let peaks = header.peaks.iter().map(|peak| Hash(peak.0)).collect();
        let object = Self {
            before: Frontier::new(header.first, peaks).context("its header is malformed")?,
            lines: text.split_terminator('\n').map(Into::into).collect(),
            signed: header.signed,
        };
        ensure!(
            object.name(&name.log).0 == *name && (text.is_empty() || text.ends_with('\n')),
            "its entries are not those that were archived"
        );
        if let Some(signed) = &object.signed {
            let checkpoint = checkpoint_of(&signed.checkpoint, &signed.succession)?;
            let is_own = checkpoint.size == name.end && checkpoint.root.0.starts_with(&name.after);
            ensure!(is_own, "its checkpoint is for other entries");
        }
        Ok(object)
    }

    /// With the tree at its end.
    pub(crate) fn name(&self, log: &str) -> (Name, Frontier) {
        let after = self.tree_at(u64::MAX);
        let name = Name {
            log: log.into(),
            is_head: self.signed.is_some(),
            end: after.size(),
            before: root(&self.before),
            after: root(&after),
        };
        (name, after)
    }

    /// With those of its entries that come before this number.
    pub(crate) fn tree_at(&self, size: u64) -> Frontier {
        let mut tree = self.before.clone();
        for (leaf, _) in self.leaves().zip(self.before.size()..size) {
            tree.push(leaf);
        }
        tree
    }

    /// RFC 6962's audit path for an entry of a stretch, as far as the stretch's own root.
    pub(crate) fn path(&self, mut position: usize) -> Vec<Hash> {
        let (mut level, mut path): (Vec<_>, _) = (self.leaves().collect(), Vec::new());
        while let Some(&sibling) = level.get(position ^ 1) {
            path.push(sibling);
            let pairs = level.as_chunks().0.iter();
            level = pairs
                .map(|&[left, right]| tlog_tiles::node_hash(left, right))
                .collect();
            position /= 2;
        }
        path
    }

    pub(crate) fn moved_to(&self, name: &Name) -> Moved {
        let (mut tree, leaves): (_, Vec<_>) = (self.before.clone(), self.leaves().collect());
        Moved {
            first: tree.size(),
            object: name.to_string(),
            hashes: leaves.iter().fold(Vec::new(), |_, &leaf| tree.push(leaf)),
            leaves,
        }
    }

    fn leaves(&self) -> impl Iterator<Item = Hash> {
        self.lines.iter().map(|line| record_hash(line.as_bytes()))
    }
}

/// Under the keys that the log itself names.
pub(crate) fn checkpoint_of(note: &str, succession: &str) -> Result<Checkpoint> {
    let (_, keys) = Keys::named_in(succession.as_bytes()).context("the log's stored keys")?;
    keys.open(note.as_bytes()).context("the stored checkpoint")
}

fn split(bytes: &[u8]) -> Option<(Header, &[u8])> {
    let (length, rest) = bytes.strip_prefix(&SKIPPABLE)?.split_first_chunk()?;
    let (header, entries) = rest.split_at_checked(u32::from_le_bytes(*length) as usize)?;
    Some((serde_json::from_slice(header).ok()?, entries))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::{Config, RngSeed};

    use super::*;

    fn object(earlier: u8, lines: Vec<String>) -> Object {
        let mut before = Frontier::default();
        (0..earlier).for_each(|number| drop(before.push(record_hash(&[number]))));
        Object {
            before,
            lines,
            signed: None,
        }
    }

    proptest! {
        #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), ..Config::default() })]

        #[test]
        fn object_that_is_changed_or_cut_is_refused_or_reads_the_same(
            earlier: u8, lines in prop::collection::vec("\\PC{0,20}", 0..9), at: usize, flip: u8, is_cut: bool,
        ) {
            let object = object(earlier, lines);
            let (name, mut bytes) = (object.name("sam/1").0, object.encode().unwrap());
            prop_assert_eq!(Name::parse(&name.to_string()), Some(name.clone()));
            prop_assert_eq!(&Object::decode(&bytes, &name).unwrap().lines, &object.lines);
            let at = at % bytes.len();
            bytes[at] ^= flip;
            bytes.truncate(if is_cut { at } else { usize::MAX });
            if let Ok(read) = Object::decode(&bytes, &name) {
                prop_assert_eq!((read.before.root(), read.lines), (object.before.root(), object.lines));
            }
        }
    }
}
