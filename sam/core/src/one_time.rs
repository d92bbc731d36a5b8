//! One-time signing (eSign 3.3, 3.1.1). The grant is the approval, and the key is never stored.

use muhar_audit::{Call, Event};
use muhar_pki::KeyAlgorithm;
use muhar_protocol::api::{Code, Refusal, SignOnce, SigningPerformed};
use muhar_protocol::{Blob, CertificateId, Digest, Intent, KeyId, Purpose, Username};

use crate::enrolment::Enrolment;
use crate::grant::SpentGrant;
use crate::signing::digests_to_sign;
use crate::{Core, Held, Hsm, Journal};

/// I2: the KYC service took the intent from the envelope that held the signer's two factors.
pub(crate) fn check_approval(
    intent: &Intent,
    grant: &SpentGrant,
    account: &Username,
    algorithm: KeyAlgorithm,
) -> Result<(), Refusal> {
    let is_approved = intent.is_well_formed()
        && grant.intent == Some(intent.digest())
        && intent.username == *account
        && intent.certificate_id == CertificateId::one_time(algorithm);
    is_approved
        .then_some(())
        .ok_or_else(|| Code::NotApproved.because("the signer approved something else"))
}

/// What the entries of a key's making and of its use must agree on.
pub(crate) fn note(journal: &mut Journal, key_id: KeyId, key: &Enrolment, intent: &Intent) {
    let entry = &mut journal.entry;
    entry.note_intent(intent);
    (entry.account, entry.key_id, entry.revision) =
        (Some(key.account.clone()), Some(key_id), Some(0));
    (entry.grant, entry.purpose) = (Some(key.grant.id), Some(Purpose::SignOnce));
    entry.approval = Some(Digest::of(&key.grant.id.0));
}

impl Core {
    /// The key is gone whatever the outcome.
    pub fn sign_once(
        &self,
        hsm: &impl Hsm,
        call: &Call,
        request: SignOnce,
    ) -> Held<SigningPerformed> {
        Held::decide(call.entry(Event::Signed), |journal| {
            let taken = self.one_time_keys.take(&request.key_id, call.now);
            let (key, intent) = taken
                .filter(|(key, _)| key.ceremony == call.ceremony && call.now < key.grant.expires)
                .ok_or_else(|| Code::Expired.because("the key is unknown, used or out of time"))?;
            note(journal, request.key_id, &key, &intent);
            journal.add_consequence(Event::KeyDestroyed);

            let certificate = self.check_certificate(&key, &request.certificate, call)?;
            journal.entry.certificate_id = Some(CertificateId::of(&request.certificate));
            let digests = digests_to_sign(&intent, &request.documents, &certificate, call.now)?;
            let signatures = hsm.sign(key.algorithm, &key.wrapped_key, &digests)?;
            journal.entry.signatures =
                Some(signatures.iter().map(|value| Digest::of(value)).collect());
            Ok(SigningPerformed {
                username: key.account,
                signatures: signatures.into_iter().map(Blob).collect(),
                certificate: request.certificate,
            })
        })
    }
}
