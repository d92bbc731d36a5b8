//! An exported log: its files, the keys that vouch for it, and its reader.

mod keys;
mod reader;

pub use keys::{Checkpoint, Keys};
pub use reader::{Line, Reader, next_line};

pub const ENTRIES: &str = "entries.jsonl";
pub const CHECKPOINT: &str = "checkpoint";
pub const KEY: &str = "key";
/// Only for a log that has gone over to its standby key.
pub const SUCCESSION: &str = "succession";
/// Only in an export that does not begin at the log's first entry.
pub const START: &str = "start";
