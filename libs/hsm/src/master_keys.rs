//! The handful of keys that live in the token. None can be read or wrapped out of it (I4).

use std::fmt;

use anyhow::ensure;
use cryptoki::mechanism::Mechanism;
use cryptoki::mechanism::elliptic_curve::{EcKdf, Ecdh1DeriveParams};
use cryptoki::object::{Attribute, AttributeType, KeyType, ObjectClass};
use muhar_pki::{KeyAlgorithm, PublicKey};
use muhar_protocol::{
    Blob, Envelope, Service, SharedSecret, Signed, Statement, TransportKey, Unsigned,
};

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

    /// A master key cannot be changed or copied. Otherwise one who has the token's PIN could let the
    /// wrapping key decrypt.
    pub(crate) fn attributes(self) -> Vec<Attribute> {
        let id = Attribute::Id(self.to_string().into_bytes());
        vec![
            Attribute::Token(true),
            self.label(),
            id,
            Attribute::Modifiable(false),
            Attribute::Copyable(false),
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

#[derive(Clone, Copy)]
pub enum KeyKind {
    /// AES-256, only to wrap and unwrap subscribers' keys.
    Wrapping,
    /// AES-256, only to seal and open records.
    Sealing,
    /// P-256, only for the ECDH that opens envelopes.
    Transport,
    Signing(KeyAlgorithm),
}

impl Device {
    /// Fails if the token holds any of these keys.
    pub fn ensure_absent(&self, keys: &[(KeyName, KeyKind)]) -> anyhow::Result<()> {
        for (name, _) in keys {
            let found = self.session.find_objects(&[name.label()]);
            ensure!(
                found.map_err(Error::from)?.is_empty(),
                "token.label: the token already holds {name}, and `init` never overwrites"
            );
        }
        Ok(())
    }

    /// Fails unless the token holds each of these keys, once.
    pub fn ensure_present(&self, keys: &[(KeyName, KeyKind)]) -> anyhow::Result<()> {
        for &(name, kind) in keys {
            let class = match kind {
                KeyKind::Wrapping | KeyKind::Sealing => ObjectClass::SECRET_KEY,
                KeyKind::Transport | KeyKind::Signing(_) => ObjectClass::PRIVATE_KEY,
            };
            anyhow::Context::context(self.find(name, class), "token.label")?;
        }
        Ok(())
    }

    pub fn create_keys(&self, keys: &[(KeyName, KeyKind)]) -> Result<(), Error> {
        for &(name, kind) in keys {
            let common = name.attributes();
            let pair = |algorithm, usage| self.generate_pair(algorithm, usage, &common, false);
            match kind {
                KeyKind::Wrapping => self.generate_secret(Usage::Wrap, &common)?,
                KeyKind::Sealing => self.generate_secret(Usage::Seal, &common)?,
                KeyKind::Transport => pair(KeyAlgorithm::P256, Usage::Derive).map(drop)?,
                KeyKind::Signing(algorithm) => pair(algorithm, Usage::Sign).map(drop)?,
            }
        }
        Ok(())
    }

    fn generate_secret(&self, usage: Usage, common: &[Attribute]) -> Result<(), Error> {
        let shape = [
            Attribute::ValueLen(32.into()),
            Attribute::Extractable(false),
        ];
        let template = [
            common,
            &shape,
            &usage.of_private_key(),
            &usage.of_public_key(),
        ]
        .concat();
        self.session
            .generate_key(&Mechanism::AesKeyGen, &template)?;
        Ok(())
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

    pub fn transport_key(&self, name: KeyName, service: Service) -> Result<TransportKey, Error> {
        Ok(TransportKey {
            service,
            version: name.version,
            point: Blob(self.public_key(name)?.bits().to_vec()),
        })
    }

    /// The ECDH of a transport key with an envelope's sender.
    pub fn agree(&self, name: KeyName, envelope: &Envelope) -> Result<SharedSecret, Error> {
        let (key, _) = self.find(name, ObjectClass::PRIVATE_KEY)?;
        let parameters = Ecdh1DeriveParams::new(EcKdf::null(), envelope.sender_point());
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
