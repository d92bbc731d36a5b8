//! Audit logs: lines of JSON in an RFC 6962 Merkle tree, under checkpoints that an HSM signs.
//!
//! Three things protect a log, each from the moment that the one before it is in place:
//!
//! 1. The commit that adds entries also stores the tree's new head, with an HMAC. So the tree only
//!    ever grows from a head that this service made, whoever can write its database.
//! 2. The head is anchored in the token. So the log cannot be put back, or swapped for another.
//! 3. The head is signed as a checkpoint. So outsiders can hold the service to it.

mod checkpointer;
mod entry;
pub mod export;
mod head;
mod keeper;
mod log;
mod restoration;
mod shelf;
mod tree;
mod writer;

pub use entry::{Entry, Event, Outcome};
pub use keeper::{KEYS, Keeper, STANDBY};
pub use log::{Log, Settings};
pub use shelf::{Shelf, TABLES};
pub use tree::Frontier;

/// The first line of the note in which a log's first key names its standby key.
pub const SUCCESSION: &str = "muhar/1 log keys\n";

/// For a log that cannot be read: the operator gets the cause, and the caller only the fact.
pub fn unreadable(cause: anyhow::Error) -> muhar_protocol::api::Refusal {
    tracing::error!("cannot read the audit log: {cause:#}");
    muhar_protocol::api::Code::Unavailable.because("the audit log cannot be read")
}
