//! Calls between services: mutual TLS 1.3, JSON, and an HMAC on each message (Remote 5).

#[cfg(feature = "client")]
mod client;
#[cfg(feature = "client")]
mod connections;
mod freshness;
mod message;
#[cfg(feature = "client")]
mod nodes;
mod server;
mod source;

#[cfg(feature = "client")]
pub use client::{Client, ClientIdentity, ClientSettings};
pub use muhar_tls::read_pinned;
pub use server::{Reloader, Routes, ServerSettings};
#[cfg(feature = "client")]
pub use source::on_behalf_of;
