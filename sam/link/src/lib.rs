//! Frames between a SAM's host and its device, over a Unix socket or mutual TLS.
//!
//! The link keeps strangers out. The device does not rely on it: it distrusts its host too.

mod client;
mod frame;
mod server;
mod settings;

pub use client::Client;
pub use frame::Lane;
pub use server::Server;
pub use settings::{End, Settings};
