//! What the service does, step by step. Each flow names the parts that it uses, and is handed those.
//!
//! A record that only one flow reads is declared beside it.

pub(crate) mod access;
pub(crate) mod administration;
mod authentication;
pub(crate) mod catch_up;
mod codes;
mod login;
mod notifications;
mod officer_login;
pub(crate) mod opening;
pub(crate) mod revocation_codes;
pub(crate) mod second_factors;
pub(crate) mod step;
pub(crate) mod upstream;
