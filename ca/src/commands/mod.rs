//! What an operator runs.

mod catch_up;
mod doctor;
pub(crate) mod operator;
pub(crate) mod own_keys;
pub(crate) mod requests;
mod rollover;
pub(crate) mod serve;
mod service;
