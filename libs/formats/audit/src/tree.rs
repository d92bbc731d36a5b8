//! The right edge of a Merkle tree, which is all that is needed to add to it.

use tlog_tiles::{EMPTY_HASH, Hash, node_hash};

/// The roots of the tree's complete subtrees, largest first: one for each set bit of its size.
#[derive(Clone, Default)]
pub struct Frontier {
    size: u64,
    peaks: Vec<Hash>,
}

impl Frontier {
    pub fn new(size: u64, peaks: Vec<Hash>) -> Option<Self> {
        (peaks.len() == size.count_ones() as usize && size < 1 << 62)
            .then_some(Self { size, peaks })
    }

    pub fn size(&self) -> u64 {
        self.size
    }

    pub fn peaks(&self) -> &[Hash] {
        &self.peaks
    }

    pub fn root(&self) -> Hash {
        let peaks = self.peaks.iter().rev().copied();
        peaks
            .reduce(|right, left| node_hash(left, right))
            .unwrap_or(EMPTY_HASH)
    }

    /// Gives the leaf and the root of each subtree that it completes, by rising level.
    pub fn push(&mut self, leaf: Hash) -> Vec<Hash> {
        let kept = self.peaks.len() - self.size.trailing_ones() as usize;
        let merged = self.peaks.split_off(kept);
        let (mut top, mut completed) = (leaf, vec![leaf]);
        for left in merged.into_iter().rev() {
            top = node_hash(left, top);
            completed.push(top);
        }
        self.peaks.push(top);
        self.size += 1;
        completed
    }
}
