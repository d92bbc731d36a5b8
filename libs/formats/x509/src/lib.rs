//! The parts of X.509 and CMS that the SAM's core needs. `muhar-pki` builds on them.
//!
//! It has no standard library, and makes or checks no signature.

#![no_std]

extern crate alloc;

mod certificate;
mod csr;
mod signed_attributes;

pub use certificate::{Certificate, from_x509_time, key_bits, to_x509_time, validity};
pub use csr::{CsrDraft, signature_algorithm};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
pub use signed_attributes::{RevocationArchive, SignedChoices, attribute, signed_attributes};

/// The kinds of key that Muhar generates.
#[derive(Clone, Copy, Debug, Default, Deserialize, Eq, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum KeyAlgorithm {
    #[default]
    P256,
    Rsa2048,
    Rsa3072,
}

pub fn sha256(bytes: &[u8]) -> [u8; 32] {
    Sha256::digest(bytes).into()
}
