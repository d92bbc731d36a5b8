//! What the core keeps between calls, and loses with the power. Each table has a limit (R7).

use alloc::vec::Vec;

use jiff::{SignedDuration, Timestamp};
use muhar_portable::api::InitiateSigning;
use muhar_portable::{CeremonyId, Digest, Expiring, Intent, KeyId, Nonce};

use super::{Approval, Enrolment, State};

/// Time for the signer to read the certificate and choose a PIN.
pub(crate) const ENROLMENT_LIFETIME: SignedDuration = SignedDuration::from_mins(10);
const NONCE_LIFETIME: SignedDuration = SignedDuration::from_secs(120);
/// From the nonce that the signer answered to the signature, however the KMS spreads its calls (I2).
pub(crate) const APPROVAL_LIFETIME: SignedDuration = SignedDuration::from_secs(60);
/// Time for the CA to certify a one-time key.
const ONE_TIME_LIFETIME: SignedDuration = SignedDuration::from_secs(120);

pub struct Memory {
    pub(crate) enrolments: Expiring<KeyId, Enrolment>,
    pub(crate) one_time_keys: Expiring<KeyId, (Enrolment, Intent)>,
    pub(crate) nonces: Expiring<CeremonyId, (Nonce, InitiateSigning, Timestamp)>,
    /// By the hash of the session token.
    pub(crate) sessions: Expiring<Digest, Approval>,
    /// RSA keys that belong to nobody yet: each public key, and its private key wrapped.
    pub(crate) spares: Vec<(Vec<u8>, Vec<u8>)>,
    pub(crate) max_spares: usize,
    /// In a device, once it has read its NVRAM.
    pub(crate) state: Option<State>,
}

impl Memory {
    pub const fn for_device() -> Self {
        Self::new(2_000, 20_000, 1_000, 1_000)
    }

    pub const fn for_process() -> Self {
        Self::new(10_000, 100_000, 20_000, u16::MAX as usize)
    }

    const fn new(enrolments: usize, nonces: usize, sessions: usize, max_spares: usize) -> Self {
        Self {
            enrolments: Expiring::new(ENROLMENT_LIFETIME, enrolments),
            one_time_keys: Expiring::new(ONE_TIME_LIFETIME, enrolments),
            nonces: Expiring::new(NONCE_LIFETIME, nonces),
            sessions: Expiring::new(APPROVAL_LIFETIME, sessions),
            spares: Vec::new(),
            max_spares,
            state: None,
        }
    }
}
