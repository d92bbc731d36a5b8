//! Envelopes: HPKE in base mode (RFC 9180), and a second suite for HSMs that cannot serve it.

use alloc::vec::Vec;
use core::marker::PhantomData;

use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use crate::fields::BLOCK_BYTES;
use crate::key_schedule::x963;
use crate::refusal::{Code, Refusal};
use crate::{Blob, Crypto, Invalid, Nonce, Secret, SharedSecret, Suite, TransportKey};

/// Room for one part of an upload.
const MAX_BLOCKS: usize = 1100;

pub(crate) const HEADER_BYTES: usize = 5;
pub(crate) const POINT_BYTES: usize = 65;
const TAG_BYTES: usize = 16;
const SEED_BYTES: usize = 32;
/// Its key seals nothing else.
pub(crate) const SEED_IV: [u8; 12] = *b"muhar/1 seed";

/// The contents of an [`Envelope`].
pub trait Credential: Sized {
    /// HPKE's `info`, which keeps one kind from being opened as another.
    const INFO: &str;

    fn decode(plaintext: &[u8]) -> Option<Self>;
}

/// The sender's side, which the SAM's core has only for officers' shares.
pub trait Sealable: Credential {
    fn encode(&self) -> Zeroizing<Vec<u8>>;
}

/// A sealed credential: suite, key version, the sender's point, any seed, ciphertext.
///
/// With `std`, the point is known to be on the curve, so bad input never reaches an HSM and never
/// looks like a failing one. Without, whoever does the ECDH must check it.
#[derive(Clone, Deserialize, Serialize)]
#[serde(try_from = "Blob", into = "Blob")]
pub struct Envelope(pub(crate) Vec<u8>);

/// The sender's context (RFC 9180, 5.1.1). It seals one credential, and is used up.
pub struct Sender<C> {
    /// The envelope up to its ciphertext.
    start: Vec<u8>,
    key: Secret,
    iv: [u8; 12],
    kind: PhantomData<C>,
}

impl Suite {
    /// An envelope's length up to its ciphertext.
    pub(crate) fn start_bytes(self) -> usize {
        match self {
            Self::Hpke => HEADER_BYTES + POINT_BYTES,
            Self::X963 => HEADER_BYTES + POINT_BYTES + SEED_BYTES + TAG_BYTES,
        }
    }
}

impl<C: Sealable> Sender<C> {
    pub fn using(crypto: &impl Crypto, recipient: &TransportKey) -> Result<Self, Invalid> {
        let agreed = crypto.agree_once(&recipient.point);
        let (point, agreed) = agreed.ok_or(Invalid("the encryption key is not a P-256 point"))?;
        let version = recipient.version.to_be_bytes();
        let mut start = [&[recipient.suite as u8], &version[..], &point].concat();
        let shared = match recipient.suite {
            Suite::Hpke => SharedSecret::new(&*agreed),
            Suite::X963 => {
                let seed = Zeroizing::new(crypto.random_bytes::<SEED_BYTES>());
                start.extend(crypto.encrypt(&x963(&*agreed), &SEED_IV, &start, &*seed));
                SharedSecret::new(&*seed)
            }
        };
        let (key, iv) = shared.schedule(&point, &recipient.point, C::INFO);
        Ok(Self {
            start,
            key,
            iv,
            kind: PhantomData,
        })
    }

    pub fn seal_using(self, crypto: &impl Crypto, credential: &C, nonce: &Nonce) -> Envelope {
        let sealed = crypto.encrypt(&self.key, &self.iv, &nonce.0, &credential.encode());
        Envelope([self.start, sealed].concat())
    }
}

impl Envelope {
    /// The point that the recipient's HSM multiplies by its private key.
    pub fn sender_point(&self) -> &[u8] {
        &self.0[HEADER_BYTES..][..POINT_BYTES]
    }

    /// The version of the key that it claims to be for.
    pub fn key_version(&self) -> u32 {
        u32::from_be_bytes([self.0[1], self.0[2], self.0[3], self.0[4]])
    }

    /// The key that it claims to be for. One that has been retired is not among these.
    pub fn recipient_among<'a>(
        &self,
        keys: &'a [TransportKey],
    ) -> Result<&'a TransportKey, Refusal> {
        let key = keys.iter().find(|key| key.version == self.key_version());
        let key = key
            .ok_or_else(|| Code::Expired.because("the envelope is for a key that is not in use"))?;
        match key.suite == self.suite() {
            true => Ok(key),
            false => Err(Code::BadEnvelope.because(
                "the envelope is not of the suite that its key names; an older client needs updating",
            )),
        }
    }

    /// `None` unless this was sealed to that key, with that nonce, as that kind of credential.
    pub fn open_using<C: Credential>(
        &self,
        crypto: &impl Crypto,
        shared: &SharedSecret,
        recipient: &TransportKey,
        nonce: &Nonce,
    ) -> Option<C> {
        if (self.key_version(), self.suite()) != (recipient.version, recipient.suite) {
            return None;
        }
        let (key, iv) = shared.schedule(self.sender_point(), &recipient.point, C::INFO);
        let sealed = &self.0[self.suite().start_bytes()..];
        C::decode(&crypto.decrypt(&key, &iv, &nonce.0, sealed)?)
    }

    pub(crate) fn suite(&self) -> Suite {
        match self.0.first() {
            Some(&first) if first == Suite::X963 as u8 => Suite::X963,
            _ => Suite::Hpke,
        }
    }
}

impl TryFrom<Blob> for Envelope {
    type Error = Invalid;

    fn try_from(Blob(bytes): Blob) -> Result<Self, Invalid> {
        let envelope = Self(bytes);
        let suite = envelope.suite();
        let padded = envelope
            .0
            .len()
            .saturating_sub(suite.start_bytes() + TAG_BYTES);
        if !padded.is_multiple_of(BLOCK_BYTES)
            || !(1..=MAX_BLOCKS).contains(&(padded / BLOCK_BYTES))
            || envelope.0[0] != suite as u8
        {
            return Err(Invalid(
                "an envelope starts with 1 and has 86 bytes, or with 2 and has 134, and 1 to 1,100 blocks of 512",
            ));
        }
        #[cfg(feature = "std")]
        if !muhar_pki::is_p256_point(envelope.sender_point()) {
            return Err(Invalid("the envelope's key is not a P-256 point"));
        }
        Ok(envelope)
    }
}

impl From<Envelope> for Blob {
    fn from(envelope: Envelope) -> Self {
        Self(envelope.0)
    }
}

#[cfg(test)]
mod tests;
