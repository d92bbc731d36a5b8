//! What the database and the token hold, and the statements that change it.

pub(crate) mod account;
pub(crate) mod application;
pub(crate) mod attempts;
pub(crate) mod bank_kyc;
pub(crate) mod codes;
pub(crate) mod evidence;
pub(crate) mod identifiers;
pub(crate) mod keys;
pub(crate) mod news;
pub(crate) mod officer;
pub(crate) mod purging;
pub(crate) mod rotation;
pub(crate) mod schema;
pub(crate) mod sealed_records;
pub(crate) mod session;
pub(crate) mod used_codes;
