//! One-time signing (eSign 3.3, 3.1.1). The grant is the approval, and the key is never stored.

use muhar_audit::{Call, Event};
use muhar_protocol::api::{Code, SignOnce, SigningPerformed};
use muhar_protocol::{Blob, CertificateId, Digest};

use crate::enrolment::note_one_time;
use crate::signing::digests_to_sign;
use crate::{Core, Held, Hsm};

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
            note_one_time(journal, request.key_id, &key, &intent);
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
