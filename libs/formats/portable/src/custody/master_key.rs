//! How a charter names and describes a master key.

use alloc::string::String;
use core::fmt;

use muhar_x509::KeyAlgorithm;
use serde::{Deserialize, Serialize};

use crate::Blob;

/// Names a master key. Its label in the token is `muhar-{purpose}-{version}`.
#[derive(Clone, Copy, Debug, Eq, Hash, PartialEq)]
pub struct KeyName {
    purpose: &'static str,
    version: u32,
}

impl KeyName {
    pub const fn first(purpose: &'static str) -> Self {
        Self {
            purpose,
            version: 1,
        }
    }

    pub fn at(self, version: u32) -> Self {
        Self { version, ..self }
    }

    pub fn purpose(self) -> &'static str {
        self.purpose
    }

    pub fn version(self) -> u32 {
        self.version
    }
}

impl fmt::Display for KeyName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "muhar-{}-{}", self.purpose, self.version)
    }
}

#[derive(Clone, Copy, Debug, Deserialize, Eq, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum KeyKind {
    /// AES-256, only to wrap and unwrap subscribers' keys.
    Wrapping,
    /// AES-256, only to seal and open records.
    Sealing,
    /// P-256, only for the ECDH that opens envelopes.
    Transport,
    Signing(KeyAlgorithm),
}

impl KeyKind {
    /// `None` for AES.
    pub fn algorithm(self) -> Option<KeyAlgorithm> {
        match self {
            Self::Wrapping | Self::Sealing => None,
            Self::Transport => Some(KeyAlgorithm::P256),
            Self::Signing(algorithm) => Some(algorithm),
        }
    }
}

impl fmt::Display for KeyKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self.algorithm() {
            None => "AES-256",
            Some(KeyAlgorithm::P256) => "P-256",
            Some(KeyAlgorithm::Rsa2048) => "RSA-2048",
            Some(KeyAlgorithm::Rsa3072) => "RSA-3072",
        })
    }
}

/// All that is known of a master key outside its token.
#[derive(Clone, Deserialize, Serialize)]
pub struct KeyRecord {
    /// For people to compare: an AES key's `CKA_CHECK_VALUE`, or the hash of a pair's public key.
    pub check_value: String,
    /// For Muhar to compare: the public key, or a value that only this AES key opens.
    pub witness: Blob,
    /// The key, wrapped under the recovery key.
    pub copy: Option<Blob>,
}

impl KeyRecord {
    pub fn has_copy(&self) -> bool {
        self.copy.is_some()
    }
}
