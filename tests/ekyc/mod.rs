//! eSign 3.3: one-time signatures, second factors, eKYC access and the opening of accounts.

mod access;
mod banks;
mod factors;
mod hostile;
mod importing;
mod keeping;
mod legacy;
mod naming;
mod news;
pub(crate) mod one_time;
mod opening;
mod pauses;
pub(crate) mod people;
mod revocation_codes;
mod transport;
