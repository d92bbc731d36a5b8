//! Audit logs: lines of JSON in an RFC 6962 Merkle tree, under signed checkpoints.

pub mod export;
mod tree;

pub use muhar_protocol::{Call, Entry, Event, Outcome};
pub use tree::Frontier;

/// The first line of the note in which a log's first key names its standby key.
pub const SUCCESSION: &str = "muhar/1 log keys\n";

/// Told how many of how many units are done.
pub type Progress<'a> = &'a mut dyn FnMut(u64, u64);
