//! HPKE's key schedule (RFC 9180): DHKEM(P-256, HKDF-SHA256), HKDF-SHA256, AES-256-GCM.
//!
//! The recipient's private key is in an HSM, which no HPKE crate allows for. So the ECDH is the
//! caller's, and the rest is here.

use alloc::vec::Vec;

use hkdf::Hkdf;
use serde::{Deserialize, Serialize};
use sha2::Sha256;
use zeroize::Zeroizing;

use crate::Secret;
use crate::fields::hmac_sha256;

pub(crate) const KEM_SUITE: &[u8] = b"KEM\x00\x10";
const HPKE_SUITE: &[u8] = b"HPKE\x00\x10\x00\x01\x00\x02";

/// What an envelope's sender and recipient agree on, after the first HKDF-Extract (RFC 9180, 4.1).
#[derive(Eq, PartialEq)]
pub struct SharedSecret(pub(crate) Zeroizing<[u8; 32]>);

/// How a sender and a recipient come by their [`SharedSecret`]. It is an envelope's first byte.
#[derive(Clone, Copy, Debug, Default, Deserialize, Eq, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Suite {
    /// It is their ECDH.
    #[default]
    Hpke = 1,
    /// It is a random seed, sealed under the X9.63 key of their ECDH, which never leaves the HSM.
    /// The HSM opens only the seed, since some take no more than 16 KB.
    X963 = 2,
}

impl Suite {
    pub(crate) fn is_default(&self) -> bool {
        *self == Self::default()
    }
}

impl SharedSecret {
    /// From the x coordinate that ECDH gives.
    pub fn new(agreed: &[u8]) -> Self {
        Self(labeled_extract(KEM_SUITE, b"", b"eae_prk", agreed))
    }

    /// RFC 9180, 4.1 (`ExtractAndExpand`) and 5.1 (`KeySchedule`), for one message.
    pub(crate) fn schedule(
        &self,
        sender: &[u8],
        recipient: &[u8],
        info: &str,
    ) -> (Secret, [u8; 12]) {
        let kem_context = [sender, recipient].concat();
        let shared = labeled_expand::<32>(KEM_SUITE, &self.0, b"shared_secret", &kem_context);

        let psk_id_hash = labeled_extract(HPKE_SUITE, b"", b"psk_id_hash", b"");
        let info_hash = labeled_extract(HPKE_SUITE, b"", b"info_hash", info.as_bytes());
        let context = [&[0], &psk_id_hash[..], &info_hash[..]].concat();
        let secret = labeled_extract(HPKE_SUITE, &*shared, b"secret", b"");
        let key = labeled_expand::<32>(HPKE_SUITE, &secret, b"key", &context);
        let iv = labeled_expand::<12>(HPKE_SUITE, &secret, b"base_nonce", &context);
        (key, *iv)
    }
}

impl From<Vec<u8>> for SharedSecret {
    fn from(agreed: Vec<u8>) -> Self {
        Self::new(&Zeroizing::new(agreed))
    }
}

/// The 32-byte key that ANSI X9.63 derives with SHA-256 and no shared data (SEC 1, 3.6.1).
pub(crate) fn x963(agreed: &[u8]) -> Zeroizing<[u8; 32]> {
    let counted = Zeroizing::new([agreed, &1u32.to_be_bytes()].concat());
    muhar_x509::sha256(&counted).into()
}

/// HKDF-SHA256 (RFC 5869) with 32 bytes of output.
pub(crate) fn hkdf(salt: &[u8], secret: &[u8], info: &[u8]) -> Zeroizing<[u8; 32]> {
    expand(&Zeroizing::new(hmac_sha256(salt, secret)), &[info])
}

pub(crate) fn labeled(suite: &[u8], label: &[u8], ikm: &[u8]) -> Zeroizing<Vec<u8>> {
    Zeroizing::new([b"HPKE-v1", suite, label, ikm].concat())
}

fn labeled_extract(suite: &[u8], salt: &[u8], label: &[u8], ikm: &[u8]) -> Zeroizing<[u8; 32]> {
    Zeroizing::new(hmac_sha256(salt, &labeled(suite, label, ikm)))
}

fn labeled_expand<const N: usize>(
    suite: &[u8],
    prk: &[u8; 32],
    label: &[u8],
    info: &[u8],
) -> Zeroizing<[u8; N]> {
    let length = (N as u16).to_be_bytes();
    expand(prk, &[&length, b"HPKE-v1", suite, label, info])
}

fn expand<const N: usize>(prk: &[u8; 32], info: &[&[u8]]) -> Zeroizing<[u8; N]> {
    let mut output = Zeroizing::new([0; N]);
    let hkdf = Hkdf::<Sha256>::from_prk(prk).expect("the key is as long as the hash");
    let expanded = hkdf.expand_multi_info(info, &mut *output);
    expanded.expect("the output is far below HKDF's limit");
    output
}
