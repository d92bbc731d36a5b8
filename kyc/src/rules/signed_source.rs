//! What holds alike for UIDAI's files and banks' messages.

use anyhow::Result;
use jiff::{SignedDuration, Timestamp};
use muhar_files::SettingPath;
use muhar_pki::Certificate;

/// The signer's own from each file, and never the CA's that may come with it.
pub(crate) fn certificates(paths: &[SettingPath]) -> Result<Vec<Certificate>> {
    paths.iter().map(|path| Certificate::read(path)).collect()
}

/// Half an hour ahead is allowed, for the other party's clock.
pub(super) fn is_fresh(made: Timestamp, max_age: SignedDuration, now: Timestamp) -> bool {
    (now - max_age..now + SignedDuration::from_mins(30)).contains(&made)
}
