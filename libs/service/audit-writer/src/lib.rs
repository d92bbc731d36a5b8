//! Writes a service's audit log, under checkpoints that an HSM signs.
//!
//! Three things protect a log, each from the moment that the one before it is in place:
//!
//! 1. The commit that adds entries also stores the tree's new head, with an HMAC. So the tree only
//!    ever grows from a head that this service made, whoever can write its database.
//! 2. The head is anchored in the token. So the log cannot be put back, or swapped for another.
//! 3. The head is signed as a checkpoint. So outsiders can hold the service to it.

mod checkpointer;
mod export;
mod head;
mod key_store;
mod log;
mod receipts;
mod relay;
mod restoration;
mod saved_anchors;
mod source;
mod stored_log;
mod stretches;
mod writer;

pub use export::{Exported, export};
pub use head::RECHECKED;
pub use key_store::{KEYS, KeyStore, SIGNING, STANDBY};
pub use log::{Log, Settings};
pub use receipts::{IsArchived, newest};
pub use relay::{Later, Lines, Relay};
pub use saved_anchors::SavedAnchors;
pub use source::{Latest, Source};
pub use stored_log::{STRETCH, StoredLog, TABLES};
pub use stretches::{ARCHIVE_TABLES, ArchiveSettings, Moved, Trace};
pub use writer::EVENTS;

/// For a log that cannot be read: the operator gets the cause, and the caller only the fact.
pub fn unreadable(cause: anyhow::Error) -> muhar_protocol::api::Refusal {
    tracing::error!("cannot read the audit log: {cause:#}");
    muhar_protocol::api::Code::Unavailable.because("the audit log cannot be read")
}
