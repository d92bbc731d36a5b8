//! What the CA may sign, and with which key. Nothing here uses the database or the token.

pub(crate) mod authority;
pub(crate) mod keys;
pub(crate) mod profile;
pub(crate) mod profile_tables;
pub(crate) mod shard;
mod subject;
pub(crate) mod superior;
