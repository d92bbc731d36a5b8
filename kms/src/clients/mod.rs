//! What the KMS calls beside the three services: the ESP's key, ASPs, responders and TSAs.

pub(crate) mod asps;
pub(crate) mod esp;
mod http;
pub(crate) mod identities;
pub(crate) mod receipts;
pub mod validation;
