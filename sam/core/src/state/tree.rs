//! The Merkle tree by which a device knows that a row is current, or absent (R2).
//!
//! The host keeps the nodes. The device keeps the root, and the nodes that it has lately used.

use alloc::collections::BTreeMap;
use alloc::string::{String, ToString};
use alloc::vec::Vec;
use alloc::{format, vec};

use jiff::Timestamp;
use muhar_portable::{Blob, CertificateId, Digest, GrantId, Username, hash_fields};

/// The longest place, in hex digits.
pub const MAX_DEPTH: usize = 8;
const BUCKET: u8 = 0;
const BRANCH: u8 = 1;
const BUCKET_LEAVES: usize = 32;
const KEPT_NODES: usize = 4096;

/// A name, and then its value.
type Leaf = [[u8; 32]; 2];

pub(crate) fn key_name(key: CertificateId) -> Digest {
    hash_fields(&[b"muhar/1 key leaf", &key.0])
}

pub(crate) fn grant_name(grant: GrantId) -> Digest {
    hash_fields(&[b"muhar/1 grant leaf", &grant.0])
}

/// Its first half is the account's, so one bucket has all of an account's suspensions.
pub(crate) fn suspension_name(account: &Username, key: CertificateId) -> Digest {
    let mut name = hash_fields(&[b"muhar/1 account leaf", account.as_str().as_bytes()]);
    name.0[16..].copy_from_slice(&key.0[..16]);
    name
}

pub(crate) struct Tree {
    pub(crate) root: Digest,
    /// By place, each with the number of the batch that wrote it. These are always current.
    nodes: BTreeMap<String, (u64, Vec<u8>)>,
    /// Nodes of batches up to this one may have been dropped.
    dropped: u64,
    /// Nodes of later batches must stay, since the host has no copy yet.
    pub(crate) committed: u64,
}

impl Tree {
    /// As this batch left it.
    pub(crate) fn at(root: Digest, batch: u64) -> Self {
        Self {
            root,
            nodes: BTreeMap::new(),
            dropped: batch,
            committed: batch,
        }
    }

    /// To be written by the first batch.
    pub(crate) fn empty() -> Self {
        let mut tree = Self::at(Digest::default(), 0);
        tree.root = tree.store(String::new(), &[], 1);
        tree
    }

    /// Takes up the path to a name. Gives its bucket's leaves, unless a node is not the current one;
    /// and either way, the last batch that may have changed what the host read.
    pub(crate) fn look(
        &mut self,
        name: Digest,
        given: &BTreeMap<String, Blob>,
    ) -> (Option<Vec<Leaf>>, u64) {
        let (digits, mut expected) = (name.to_string(), self.root);
        for depth in 0..=MAX_DEPTH {
            let place = &digits[..depth];
            if !self.nodes.contains_key(place) {
                let Some(node) = given.get(place).filter(|node| Digest::of(node) == expected)
                else {
                    break;
                };
                self.nodes.insert(place.into(), (0, node.0.clone()));
            }
            match &self.nodes[place] {
                (batch, node) if node[0] == BUCKET => {
                    return (Some(leaves(node)), self.dropped.max(*batch));
                }
                (_, node) => expected = Digest(node[1..].as_chunks().0[digit(&name.0, depth)]),
            }
        }
        (None, self.dropped)
    }

    /// Its path must have been looked up, and kept since. No value takes the name out.
    pub(crate) fn set(&mut self, name: Digest, value: Option<Digest>, batch: u64) {
        self.root = self.set_below(String::new(), name, value, batch);
    }

    pub(crate) fn written_by(&self, batch: u64) -> Vec<(String, Blob)> {
        let own = self.nodes.iter().filter(|(_, node)| node.0 == batch);
        own.map(|(place, node)| (place.clone(), Blob(node.1.clone())))
            .collect()
    }

    /// Drops the older nodes (R7), but none on the way to a name that is being decided on.
    pub(crate) fn trim(&mut self, reserved: &BTreeMap<String, Timestamp>) {
        while self.nodes.len() > KEPT_NODES {
            self.dropped += (self.committed - self.dropped).div_ceil(2);
            let is_needed = |place: &String| {
                reserved
                    .range::<String, _>(place..)
                    .next()
                    .is_some_and(|(name, _)| name.starts_with(place))
            };
            self.nodes
                .retain(|place, node| node.0 > self.dropped || is_needed(place));
            if self.dropped == self.committed {
                break;
            }
        }
    }

    fn set_below(
        &mut self,
        place: String,
        name: Digest,
        value: Option<Digest>,
        batch: u64,
    ) -> Digest {
        let (_, mut node) = self
            .nodes
            .remove(&place)
            .expect("a reserved name's path is kept");
        if node[0] == BUCKET {
            let mut leaves = leaves(&node);
            leaves.retain(|leaf| leaf[0] != name.0);
            leaves.extend(value.map(|value| [name.0, value.0]));
            leaves.sort_unstable();
            return self.store(place, &leaves, batch);
        }
        let digit = digit(&name.0, place.len());
        node[1..].as_chunks_mut().0[digit] = self
            .set_below(format!("{place}{digit:x}"), name, value, batch)
            .0;
        self.keep(place, node, batch)
    }

    /// As a bucket, or if they are too many, as a branch.
    fn store(&mut self, place: String, leaves: &[Leaf], batch: u64) -> Digest {
        if leaves.len() <= BUCKET_LEAVES || place.len() == MAX_DEPTH {
            return self.keep(
                place,
                [&[BUCKET], leaves.as_flattened().as_flattened()].concat(),
                batch,
            );
        }
        let mut node = vec![BRANCH];
        for child in 0..16 {
            let own = leaves
                .iter()
                .filter(|leaf| digit(&leaf[0], place.len()) == child);
            node.extend(
                self.store(
                    format!("{place}{child:x}"),
                    &own.copied().collect::<Vec<_>>(),
                    batch,
                )
                .0,
            );
        }
        self.keep(place, node, batch)
    }

    fn keep(&mut self, place: String, node: Vec<u8>, batch: u64) -> Digest {
        let hash = Digest::of(&node);
        self.nodes.insert(place, (batch, node));
        hash
    }
}

fn leaves(bucket: &[u8]) -> Vec<Leaf> {
    bucket[1..].as_chunks().0.as_chunks().0.into()
}

fn digit(name: &[u8; 32], depth: usize) -> usize {
    usize::from(name[depth / 2] >> (4 - depth % 2 * 4) & 15)
}
