//! Every decision of the SAM, with no network, SQL, async or clock in it.
//!
//! An operation gets the request, the time and what is stored. It gives a [`Held`] answer, which
//! comes out only after its journal is durable.

mod catch_up;
mod enrolment;
mod grant;
mod journal;
mod management;
mod one_time;
mod record;
mod signing;
#[cfg(test)]
mod tests;

use std::sync::{Arc, PoisonError, RwLock};

use jiff::{SignedDuration, Timestamp};
pub use journal::{Durable, Held, Journal, Write};
pub use management::Description;
use muhar_audit::Call;
use muhar_pki::{Certificate, KeyAlgorithm, PublicKey};
use muhar_protocol::api::{Code, InitiateSigning, Refusal};
use muhar_protocol::{
    CeremonyId, CertificateId, Credential, Digest, Envelope, Hosting, Intent, KeyId, Nonce,
    Pending, SharedSecret, Signed, Statement, TransportKey, Username,
};
pub use record::SealedRecord;
use zeroize::Zeroizing;

use crate::enrolment::Enrolment;
use crate::record::Revisions;
use crate::signing::Approval;

/// Wrong PINs in a row that lock a key (I6).
const MAX_FAILURES: u32 = 5;

/// Time for the signer to read the certificate and choose a PIN.
const ENROLMENT_LIFETIME: SignedDuration = SignedDuration::from_mins(10);
const NONCE_LIFETIME: SignedDuration = SignedDuration::from_secs(120);
/// From the nonce that the signer answered to the signature, however the KMS spreads its calls (I2).
const APPROVAL_LIFETIME: SignedDuration = SignedDuration::from_secs(60);
/// Time for the CA to certify a one-time key.
const ONE_TIME_LIFETIME: SignedDuration = SignedDuration::from_secs(120);
const MAX_ENROLMENTS: usize = 10_000;
const MAX_SIGNINGS: usize = 100_000;
/// Each holds its key's record.
const MAX_SESSIONS: usize = 20_000;

/// All that the core asks of the device. No call gives out a private key (I4).
pub trait Hsm {
    /// Gives the public key and the wrapped private key.
    fn generate(&self, algorithm: KeyAlgorithm) -> Result<(PublicKey, Vec<u8>), Refusal>;

    /// Unwraps, signs each SHA-256 digest, and destroys the unwrapped key.
    fn sign(
        &self,
        algorithm: KeyAlgorithm,
        wrapped: &[u8],
        digests: &[[u8; 32]],
    ) -> Result<Vec<Vec<u8>>, Refusal>;

    /// Moves a wrapped key under the present wrapping key, if it is not there.
    fn rewrap(&self, algorithm: KeyAlgorithm, wrapped: &[u8]) -> Result<Vec<u8>, Refusal>;

    fn seal(&self, context: &Digest, record: &[u8]) -> Result<Vec<u8>, Refusal>;

    fn open(&self, context: &Digest, sealed: &[u8]) -> Result<Zeroizing<Vec<u8>>, Refusal>;

    /// ECDH between an envelope's sender and the transport key that it names.
    fn agree(&self, envelope: &Envelope) -> Result<SharedSecret, Refusal>;

    /// Signs with the SAM's identity key.
    fn state<T: Statement>(&self, statement: &T) -> Result<Signed<T>, Refusal>;
}

/// What the charter says. The KMS is not among those whom the SAM believes.
pub struct Trust {
    pub hosting: Hosting,
    pub kyc: PublicKey,
    pub issuer: Certificate,
    /// The key that signers are given, and every key that one may have been given.
    pub encryption_key: Signed<TransportKey>,
    pub transport_keys: Vec<TransportKey>,
}

pub struct Core {
    trust: RwLock<Arc<Trust>>,
    enrolments: Pending<KeyId, Enrolment>,
    one_time_keys: Pending<KeyId, (Enrolment, Intent)>,
    nonces: Pending<CeremonyId, (Nonce, InitiateSigning, Timestamp)>,
    /// By the hash of the session token.
    sessions: Pending<Digest, Approval>,
    revisions: Revisions,
}

impl Core {
    pub fn new(trust: Trust) -> Self {
        Self {
            trust: RwLock::new(trust.into()),
            enrolments: Pending::new(ENROLMENT_LIFETIME, MAX_ENROLMENTS),
            one_time_keys: Pending::new(ONE_TIME_LIFETIME, MAX_ENROLMENTS),
            nonces: Pending::new(NONCE_LIFETIME, MAX_SIGNINGS),
            sessions: Pending::new(APPROVAL_LIFETIME, MAX_SESSIONS),
            revisions: Revisions::default(),
        }
    }

    pub fn follow(&self, trust: Trust) {
        *self.trust.write().unwrap_or_else(PoisonError::into_inner) = trust.into();
    }

    pub fn trust(&self) -> Arc<Trust> {
        self.trust
            .read()
            .unwrap_or_else(PoisonError::into_inner)
            .clone()
    }

    /// The nonce that this ceremony was given for this key, and when. It works once.
    fn take_nonce(
        &self,
        call: &Call,
        account: &Username,
        certificate: CertificateId,
    ) -> Result<(Nonce, Timestamp), Refusal> {
        let pending = self.nonces.take(&call.ceremony, call.now);
        let own = pending.filter(|(_, asked, _)| {
            asked.username == *account && asked.certificate_id == certificate
        });
        own.map(|(nonce, _, given)| (nonce, given))
            .ok_or_else(|| Code::Expired.because("the nonce is unknown, used or out of time"))
    }

    fn open_envelope<C: Credential>(
        &self,
        hsm: &impl Hsm,
        envelope: &Envelope,
        nonce: &Nonce,
    ) -> Result<C, Refusal> {
        let trust = self.trust();
        let key = envelope.recipient_among(&trust.transport_keys)?;
        let opened = envelope.open(&hsm.agree(envelope)?, key, nonce);
        opened
            .ok_or_else(|| Code::BadEnvelope.because("the envelope is not for this nonce and key"))
    }
}
