//! What the database holds, and the statements that change it.

pub(crate) mod account;
pub(crate) mod application;
pub(crate) mod attempts;
pub(crate) mod codes;
pub(crate) mod evidence;
pub(crate) mod identifiers;
pub(crate) mod news;
pub(crate) mod purging;
pub(crate) mod sealed_records;
pub(crate) mod session;
pub(crate) mod used_codes;
