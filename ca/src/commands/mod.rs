//! What an operator runs.

mod catch_up;
pub(crate) mod operator;
pub(crate) mod serve;
mod service;
