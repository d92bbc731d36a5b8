//! What `muhar kms` runs. Only these know the settings as a whole.

mod catch_up;
mod doctor;
pub(crate) mod operator;
pub(crate) mod serve;
mod service;
