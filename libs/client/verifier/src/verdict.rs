//! What a verification found.

use crate::Checkpoint;

const MAX_LISTED: usize = 50;

#[derive(Default)]
pub struct Verdict {
    /// Each log's latest checkpoint, and the first entry that was read.
    pub logs: Vec<(Checkpoint, u64)>,
    pub signatures: u64,
    pub damage: Findings,
    /// Empty for damaged logs, in which they would mean nothing.
    pub breaches: Findings,
    pub restores: Findings,
    /// What could not be checked.
    pub notes: Findings,
}

/// The first few, and how many more there were.
#[derive(Default)]
pub struct Findings {
    pub listed: Vec<String>,
    pub unlisted: u64,
}

impl Findings {
    pub(crate) fn add(&mut self, finding: String) {
        match self.listed.len() {
            ..MAX_LISTED => self.listed.push(finding),
            _ => self.unlisted += 1,
        }
    }
}

impl Verdict {
    pub fn findings(&self) -> [(&'static str, &Findings); 4] {
        [
            ("Restore", &self.restores),
            ("Damage", &self.damage),
            ("Broken rule", &self.breaches),
            ("Note", &self.notes),
        ]
    }

    pub fn is_sound(&self) -> bool {
        self.damage.listed.is_empty() && self.breaches.listed.is_empty()
    }
}
