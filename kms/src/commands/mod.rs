//! What `muhar kms` runs. Only these know the settings as a whole.

mod catch_up;
pub(crate) mod serve;
pub(crate) mod service;
