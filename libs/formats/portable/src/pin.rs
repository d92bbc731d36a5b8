//! PINs, the policy for new ones, and the nonce-hashed proof of knowing one (Remote 2.3.4).

use alloc::string::String;
use alloc::vec::Vec;
use core::str::FromStr;

use unicode_normalization::UnicodeNormalization;
use zeroize::Zeroizing;

use crate::fields::hmac_sha256;
use crate::key_schedule::hkdf;
use crate::{Digest, Invalid, KeyId, Nonce, deserialize_from_text, secret_bytes};

const MIN_CHARACTERS: usize = 6;
const MAX_CHARACTERS: usize = 64;

/// A PIN in Unicode form NFKC, so that every keyboard gives the same bytes.
#[derive(Clone)]
pub struct Pin(Zeroizing<String>);

impl FromStr for Pin {
    type Err = Invalid;

    fn from_str(typed: &str) -> Result<Self, Invalid> {
        if !(1..=MAX_CHARACTERS).contains(&typed.nfkc().take(MAX_CHARACTERS + 1).count()) {
            return Err(Invalid("a PIN has 6 to 64 characters"));
        }
        let mut pin = Zeroizing::new(String::with_capacity(4 * MAX_CHARACTERS));
        pin.extend(typed.nfkc());
        Ok(Self(pin))
    }
}

deserialize_from_text!(Pin);

/// Why a PIN may not be chosen.
#[derive(Clone, Copy, Debug, Eq, PartialEq, thiserror::Error)]
pub enum WeakPin {
    #[error("a PIN needs at least six characters")]
    Short,
    #[error("a PIN cannot hold control characters")]
    Control,
    #[error("a PIN cannot hold a run of four, like 1234 or dcba")]
    Run,
    #[error("a PIN cannot be repetitive, like 111111, 121212 or 112233")]
    Repeat,
}

impl Pin {
    /// Applies the policy for a new PIN.
    pub fn check_policy(&self) -> Result<(), WeakPin> {
        let mut points = Zeroizing::new(Vec::with_capacity(MAX_CHARACTERS));
        points.extend(self.0.chars().map(|c| c as i32));
        let has_four_stepping = |step| {
            let stepping = |four: &[i32]| four.windows(2).all(|pair| pair[1] - pair[0] == step);
            points.windows(4).any(stepping)
        };
        let has_period = |period: usize| points[period..] == points[..points.len() - period];
        let stutters = || points.chunk_by(i32::eq).all(|same| same.len() > 1);

        if points.len() < MIN_CHARACTERS {
            Err(WeakPin::Short)
        } else if self.0.chars().any(char::is_control) {
            Err(WeakPin::Control)
        } else if has_four_stepping(1) || has_four_stepping(-1) {
            Err(WeakPin::Run)
        } else if has_four_stepping(0) || (1..=points.len() / 2).any(has_period) || stutters() {
            Err(WeakPin::Repeat)
        } else {
            Ok(())
        }
    }

    /// What the SAM keeps in place of a certificate's PIN.
    pub fn key_verifier(&self, key: &KeyId) -> Verifier {
        Verifier(*hkdf(&key.0, self.as_bytes(), b"muhar/1 certificate pin"))
    }

    pub fn as_bytes(&self) -> &[u8] {
        self.0.as_bytes()
    }
}

secret_bytes!(
    /// A one-way function of a PIN. A PIN is short enough to guess from it, so it is kept sealed.
    Verifier
);
secret_bytes!(
    /// Shows knowledge of a PIN for one nonce and one intent. It too travels only sealed (I1).
    Proof
);

impl Verifier {
    pub fn prove(&self, nonce: &Nonce, intent: &Digest) -> Proof {
        Proof(hmac_sha256(&self.0, &[nonce.0, intent.0].concat()))
    }
}
