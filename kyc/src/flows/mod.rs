//! What the service does, step by step. Each flow names the parts that it uses, and is handed those.

pub(crate) mod access;
pub(crate) mod administration;
pub(crate) mod authentication;
pub(crate) mod catch_up;
pub(crate) mod codes;
pub(crate) mod envelopes;
pub(crate) mod login;
pub(crate) mod managing;
pub(crate) mod notifications;
pub(crate) mod officer_login;
pub(crate) mod opening;
mod resumption;
pub(crate) mod revocation_codes;
pub(crate) mod second_factors;
pub(crate) mod step;
pub(crate) mod upstream;
