//! Every decision of the SAM, with no network, SQL, async or clock in it.
//!
//! An operation gets the request, the time and what is stored. It gives a [`Held`] answer, which
//! comes out only after its journal is durable.

mod catch_up;
mod enrolment;
mod grant;
mod hsm;
mod journal;
mod management;
mod one_time;
mod record;
mod signing;
#[cfg(test)]
mod tests;

use std::sync::{Arc, PoisonError, RwLock};

pub use hsm::Hsm;
use jiff::{SignedDuration, Timestamp};
pub use journal::{Durable, Held, Journal, SealedRecord, Write};
pub use management::Description;
use muhar_audit::Call;
use muhar_pki::{Certificate, PublicKey};
use muhar_protocol::api::{Code, InitiateSigning, Refusal};
use muhar_protocol::{
    CeremonyId, CertificateId, Credential, Digest, Envelope, Hosting, Intent, KeyId, Nonce,
    Pending, Signed, TransportKey, Username,
};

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
