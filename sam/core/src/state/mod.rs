//! What the core keeps, in memory, in NVRAM and at its host. Nothing here calls the platform.

mod device;
mod head;
mod journal;
mod memory;
mod pending;
mod record;
mod tree;

pub use device::*;
pub use head::*;
use jiff::{SignedDuration, Timestamp};
pub use journal::*;
pub use memory::*;
pub use pending::*;
pub use record::*;
pub use tree::*;

pub(crate) fn key_version(value: &[u8]) -> Option<u32> {
    Some(u32::from_be_bytes(*value.get(1..)?.first_chunk()?))
}

/// No time that a host or a clock gives may overflow.
pub(crate) fn later(time: Timestamp, by: SignedDuration) -> Timestamp {
    time.checked_add(by).unwrap_or(time)
}
