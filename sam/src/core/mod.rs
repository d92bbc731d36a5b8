//! Every decision of the SAM, with no network, SQL, async or clock in it.
//!
//! An operation gets the request, the time and what is stored. It gives a [`Held`] answer, which
//! comes out only after its journal is durable. This module is what would run inside an HSM.

mod enrolment;
mod grant;
mod journal;
mod record;
mod signing;
#[cfg(test)]
mod tests;

use jiff::SignedDuration;
pub(crate) use journal::{Durable, Held, Journal, Write};
use muhar_pki::{Certificate, KeyAlgorithm, PublicKey};
use muhar_protocol::api::{Code, InitiateSigning, Refusal};
use muhar_protocol::{
    CeremonyId, Credential, Digest, Envelope, Hosting, KeyId, Nonce, Pending, SharedSecret, Signed,
    Statement, TransportKey,
};
pub(crate) use record::SealedRecord;
use zeroize::Zeroizing;

use self::enrolment::Enrolment;
use self::record::Revisions;
use self::signing::Approval;

/// Wrong PINs in a row that lock a key (I6).
const MAX_FAILURES: u32 = 5;

/// Time for the signer to read the certificate and choose a PIN.
const ENROLMENT_LIFETIME: SignedDuration = SignedDuration::from_mins(10);
const NONCE_LIFETIME: SignedDuration = SignedDuration::from_secs(120);
const SESSION_LIFETIME: SignedDuration = SignedDuration::from_secs(60);
const MAX_ENROLMENTS: usize = 10_000;
const MAX_SIGNINGS: usize = 100_000;

/// All that the core asks of the device. No call gives out a private key (I4).
pub(crate) trait Hsm {
    /// Gives the public key and the wrapped private key.
    fn generate(&self, algorithm: KeyAlgorithm) -> Result<(PublicKey, Vec<u8>), Refusal>;

    /// Unwraps, signs each SHA-256 digest, and destroys the unwrapped key.
    fn sign(
        &self,
        algorithm: KeyAlgorithm,
        wrapped: &[u8],
        digests: &[[u8; 32]],
    ) -> Result<Vec<Vec<u8>>, Refusal>;

    fn seal(&self, context: &Digest, record: &[u8]) -> Result<Vec<u8>, Refusal>;

    fn open(&self, context: &Digest, sealed: &[u8]) -> Result<Zeroizing<Vec<u8>>, Refusal>;

    /// ECDH between the transport key and an envelope's sender.
    fn agree(&self, envelope: &Envelope) -> Result<SharedSecret, Refusal>;

    /// Signs with the SAM's identity key.
    fn state<T: Statement>(&self, statement: &T) -> Result<Signed<T>, Refusal>;
}

/// Whom the SAM believes. The KMS is not among them.
pub(crate) struct Trust {
    pub(crate) hosting: Hosting,
    pub(crate) kyc: PublicKey,
    pub(crate) issuer: Certificate,
}

pub(crate) struct Core {
    trust: Trust,
    transport: TransportKey,
    encryption_key: Signed<TransportKey>,
    enrolments: Pending<KeyId, Enrolment>,
    nonces: Pending<CeremonyId, (Nonce, InitiateSigning)>,
    /// By the hash of the session token.
    sessions: Pending<Digest, Approval>,
    revisions: Revisions,
}

impl Core {
    pub(crate) fn new(
        hsm: &impl Hsm,
        trust: Trust,
        transport: TransportKey,
    ) -> Result<Self, Refusal> {
        Ok(Self {
            trust,
            encryption_key: hsm.state(&transport)?,
            transport,
            enrolments: Pending::new(ENROLMENT_LIFETIME, MAX_ENROLMENTS),
            nonces: Pending::new(NONCE_LIFETIME, MAX_SIGNINGS),
            sessions: Pending::new(SESSION_LIFETIME, MAX_SIGNINGS),
            revisions: Revisions::default(),
        })
    }

    fn open_envelope<C: Credential>(
        &self,
        hsm: &impl Hsm,
        envelope: &Envelope,
        nonce: &Nonce,
    ) -> Result<C, Refusal> {
        let opened = envelope.open(&hsm.agree(envelope)?, &self.transport, nonce);
        opened
            .ok_or_else(|| Code::BadEnvelope.because("the envelope is not for this nonce and key"))
    }
}
