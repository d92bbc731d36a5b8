//! Subscribers' keys: session objects while in use, and wrapped at all other times (I4).

use cryptoki::mechanism::Mechanism;
use cryptoki::object::{Attribute, KeyType, ObjectClass};
use muhar_pki::{KeyAlgorithm, PublicKey};

use crate::device::{Temporary, Usage};
use crate::sealing::{after_header, header};
use crate::{Device, Error, KeyName};

/// An unwrapped key, which the device destroys when this is dropped.
pub struct SubscriberKey<'a>(Temporary<'a>, KeyType);

impl SubscriberKey<'_> {
    /// PKCS#1 v1.5, or DER-encoded ECDSA, over a SHA-256 digest.
    pub fn sign(&self, digest: &[u8; 32]) -> Result<Vec<u8>, Error> {
        let Temporary(device, key) = self.0;
        device.sign_with(key, self.1, digest)
    }
}

impl Device {
    /// Gives the public key and the wrapped private key. Neither stays in the device.
    pub fn generate_wrapped(
        &self,
        wrapping: KeyName,
        algorithm: KeyAlgorithm,
    ) -> Result<(PublicKey, Vec<u8>), Error> {
        let (wrapping_key, _) = self.find(wrapping, ObjectClass::SECRET_KEY)?;
        let pair = self.generate_pair(algorithm, Usage::Sign, &[Attribute::Token(false)], true)?;
        let (public, private) = (Temporary(self, pair.0), Temporary(self, pair.1));
        let wrapped = self
            .session
            .wrap_key(&Mechanism::AesKeyWrapPad, wrapping_key, private.1)?;
        let public_key = self.read_public(public.1, key_type(algorithm))?;
        Ok((public_key, [&header(wrapping)[..], &wrapped].concat()))
    }

    pub fn unwrap(
        &self,
        wrapping: KeyName,
        algorithm: KeyAlgorithm,
        wrapped: &[u8],
    ) -> Result<SubscriberKey<'_>, Error> {
        let (wrapping_key, _) = self.find(wrapping, ObjectClass::SECRET_KEY)?;
        let mut template = Usage::Sign.of_private_key();
        template.extend([
            Attribute::Class(ObjectClass::PRIVATE_KEY),
            Attribute::KeyType(key_type(algorithm)),
            Attribute::Token(false),
            Attribute::Extractable(false),
        ]);
        let (mechanism, wrapped) = (Mechanism::AesKeyWrapPad, after_header(wrapping, wrapped)?);
        let key = self
            .session
            .unwrap_key(&mechanism, wrapping_key, wrapped, &template)?;
        Ok(SubscriberKey(Temporary(self, key), key_type(algorithm)))
    }
}

fn key_type(algorithm: KeyAlgorithm) -> KeyType {
    match algorithm {
        KeyAlgorithm::P256 => KeyType::EC,
        KeyAlgorithm::Rsa2048 | KeyAlgorithm::Rsa3072 => KeyType::RSA,
    }
}
