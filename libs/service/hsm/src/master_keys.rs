//! The handful of keys that live in the token. None can be read or wrapped out of it (I4).

use std::fmt;

use cryptoki::mechanism::Mechanism;
use cryptoki::mechanism::elliptic_curve::{EcKdf, Ecdh1DeriveParams};
use cryptoki::object::{Attribute, AttributeType, KeyType, ObjectClass, ObjectHandle};
use muhar_pki::{KeyAlgorithm, PublicKey};
use muhar_protocol::{Envelope, SharedSecret, Signed, Statement, Unsigned};
use serde::{Deserialize, Serialize};

use crate::device::{Temporary, Usage};
use crate::{Device, Error};

/// Names a master key. Its label in the token is `muhar-{purpose}-{version}`.
#[derive(Clone, Copy, Debug, Eq, Hash, PartialEq)]
pub struct KeyName {
    pub(crate) purpose: &'static str,
    pub(crate) version: u32,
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

    /// A master key cannot be changed or copied. Otherwise one who has the token's PIN could let the
    /// wrapping key decrypt.
    pub(crate) fn attributes(self) -> Vec<Attribute> {
        let id = Attribute::Id(self.to_string().into_bytes());
        vec![
            Attribute::Token(true),
            self.label(),
            id,
            Attribute::Copyable(false),
            Attribute::Modifiable(false),
        ]
    }

    pub(crate) fn label(self) -> Attribute {
        Attribute::Label(self.to_string().into_bytes())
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
    pub(crate) fn usage(self) -> Usage {
        match self {
            Self::Wrapping => Usage::Wrap,
            Self::Sealing => Usage::Seal,
            Self::Transport => Usage::Derive,
            Self::Signing(_) => Usage::Sign,
        }
    }

    /// `None` for AES.
    pub(crate) fn algorithm(self) -> Option<KeyAlgorithm> {
        match self {
            Self::Wrapping | Self::Sealing => None,
            Self::Transport => Some(KeyAlgorithm::P256),
            Self::Signing(algorithm) => Some(algorithm),
        }
    }

    pub(crate) fn class(self) -> ObjectClass {
        match self.algorithm() {
            None => ObjectClass::SECRET_KEY,
            Some(_) => ObjectClass::PRIVATE_KEY,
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

impl Device {
    /// Whether the token holds anything with this label.
    pub fn holds(&self, name: KeyName) -> Result<bool, Error> {
        Ok(!self.search(&[name.label()])?.is_empty())
    }

    /// Destroys a key, or both halves of a pair. Says whether there was one.
    pub fn destroy(&self, name: KeyName) -> Result<bool, Error> {
        let found = self.search(&[name.label()])?;
        for &object in &found {
            self.session.destroy_object(object)?;
        }
        Ok(!found.is_empty())
    }

    pub fn public_key(&self, name: KeyName) -> Result<PublicKey, Error> {
        let (key, kind) = self.find(name, ObjectClass::PUBLIC_KEY)?;
        self.read_public(key, kind)
    }

    /// PKCS#1 v1.5, or DER-encoded ECDSA, over a SHA-256 digest.
    pub fn sign(&self, name: KeyName, digest: &[u8; 32]) -> Result<Vec<u8>, Error> {
        let (key, kind) = self.find(name, ObjectClass::PRIVATE_KEY)?;
        self.sign_with(key, kind, digest)
    }

    pub fn sign_statement<T: Statement>(
        &self,
        name: KeyName,
        body: &T,
    ) -> Result<Signed<T>, Error> {
        let unsigned = Unsigned::new(body);
        let signature = self.sign(name, &unsigned.digest())?;
        Ok(unsigned.finish(signature))
    }

    /// The ECDH of an envelope's sender with the version of the transport key that it names.
    pub fn agree(&self, name: KeyName, envelope: &Envelope) -> Result<SharedSecret, Error> {
        let (key, _) = self.find(name.at(envelope.key_version()), ObjectClass::PRIVATE_KEY)?;
        self.agree_with(key, envelope.sender_point())
    }

    pub(crate) fn agree_with(
        &self,
        key: ObjectHandle,
        point: &[u8],
    ) -> Result<SharedSecret, Error> {
        let parameters = Ecdh1DeriveParams::new(EcKdf::null(), point);
        let readable = [
            Attribute::Class(ObjectClass::SECRET_KEY),
            Attribute::KeyType(KeyType::GENERIC_SECRET),
            Attribute::ValueLen(32.into()),
            Attribute::Token(false),
            Attribute::Sensitive(false),
            Attribute::Extractable(true),
        ];
        let mechanism = Mechanism::Ecdh1Derive(parameters);
        let shared = Temporary(self, self.session.derive_key(&mechanism, key, &readable)?);
        match self
            .session
            .get_attributes(shared.1, &[AttributeType::Value])?
            .pop()
        {
            Some(Attribute::Value(secret)) if secret.len() == 32 => Ok(secret.into()),
            _ => Err(Error::Malformed),
        }
    }
}
