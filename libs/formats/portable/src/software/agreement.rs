//! What a PKCS#11 token needs in order to take part in opening an envelope.

use alloc::vec::Vec;

use zeroize::Zeroizing;

use crate::envelope::{HEADER_BYTES, POINT_BYTES, SEED_IV};
use crate::key_schedule::{KEM_SUITE, labeled};
use crate::{Envelope, SharedSecret, Software, Suite};

/// What an HSM needs to open a seed with AES-256-GCM.
pub struct SealedSeed<'a> {
    pub iv: [u8; 12],
    pub associated: &'a [u8],
    pub ciphertext: &'a [u8],
}

impl Envelope {
    /// In the second suite.
    pub fn seed(&self) -> Option<SealedSeed<'_>> {
        let start = &self.0[..self.suite().start_bytes()];
        let (associated, ciphertext) = start.split_at(HEADER_BYTES + POINT_BYTES);
        (self.suite() == Suite::X963).then_some(SealedSeed {
            iv: SEED_IV,
            associated,
            ciphertext,
        })
    }
}

impl SharedSecret {
    /// For a device that hashes the x coordinate and never shows it. `hash_after` gives the SHA-256
    /// of its argument followed by the coordinate.
    ///
    /// The extract is an HMAC under an empty key, so that hash is its inner one (RFC 2104, 2).
    pub fn by_hashing<E>(
        hash_after: impl FnOnce(&[u8]) -> Result<Zeroizing<Vec<u8>>, E>,
    ) -> Result<Self, E> {
        let inner = hash_after(&[&[0x36; 64], &labeled(KEM_SUITE, b"eae_prk", b"")[..]].concat())?;
        let outer = Zeroizing::new([&[0x5c; 64], &inner[..]].concat());
        Ok(Self(muhar_x509::sha256(&outer).into()))
    }
}

impl Software {
    /// Whether it is an uncompressed point of P-256.
    pub fn is_point(point: &[u8]) -> bool {
        muhar_pki::is_p256_point(point)
    }
}
