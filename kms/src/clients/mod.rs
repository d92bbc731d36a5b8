//! What the KMS calls outside its own process.

pub(crate) mod esp;
pub mod validation;
