//! What the KMS calls outside its own process.

pub(crate) mod asps;
pub(crate) mod esp;
mod http;
pub mod validation;
