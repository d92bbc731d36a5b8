//! What is valid: KYC data, signed sources and factors. Nothing here has a database or a network.

pub(crate) mod aadhaar;
pub(crate) mod bank;
pub(crate) mod factors;
pub(crate) mod fields;
pub(crate) mod kind;
pub(crate) mod media_type;
pub(crate) mod passkey;
mod photo;
pub(crate) mod signed_source;
pub(crate) mod typed_code;
