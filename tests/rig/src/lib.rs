//! A hostile host for the SAM's core, the parties that the core trusts, and a platform in software.
//!
//! The host keeps its database in memory and takes each step of a batch when it is told to, so a
//! test can replay, reorder and cut the power wherever it likes.

#![allow(clippy::unwrap_used, reason = "all of this crate is test code")]

mod abuse;
mod device;
mod host;
mod officers;
mod parties;
mod signer;
mod soft;

pub use abuse::abuse;
pub use device::Device;
pub use host::{Database, Host};
pub use parties::{Authenticator, Parties};
pub use signer::{Key, PIN, WRONG_PIN};
pub use soft::Soft;
