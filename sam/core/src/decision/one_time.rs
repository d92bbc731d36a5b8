//! One-time signing (eSign 3.3, 3.1.1). The grant is the approval, and the key is never stored.

use alloc::vec::Vec;

use muhar_portable::api::{Code, SignOnce, SigningPerformed};
use muhar_portable::{CertificateId, Digest, Event, Intent, KeyId, Purpose, Username};
use muhar_x509::KeyAlgorithm;

use super::Decision;
use crate::state::{Enrolment, SpentGrant, key_version};
use crate::{Memory, Platform, Result, keys};

/// Made ahead, since making one takes longer than all the rest.
const SPARE: KeyAlgorithm = KeyAlgorithm::Rsa2048;

impl<P: Platform> Decision<'_, P> {
    /// The key is gone whatever the outcome.
    pub(crate) fn sign_once(&mut self, request: SignOnce) -> Result<SigningPerformed> {
        let (key_id, now) = (request.key_id, self.call.now);
        let taken = self
            .platform
            .with_memory(|memory| memory.one_time_keys.take(&key_id, now));
        let (key, intent) = taken
            .filter(|(key, _)| key.ceremony == self.call.ceremony && now < key.grant.expires)
            .ok_or_else(|| Code::Expired.because("the key is unknown, used or out of time"))?;
        self.note_one_time(key_id, &key, &intent);
        self.journal.add_consequence(Event::KeyDestroyed);

        let certificate = self.check_certificate(&key, &request.certificate)?;
        self.journal.entry.certificate_id = Some(CertificateId::of(&request.certificate));
        let signatures = self.sign(
            (key.algorithm, &key.wrapped_key),
            certificate.der(),
            &intent,
            &request.documents,
        )?;
        Ok(SigningPerformed {
            username: key.account,
            signatures,
            certificate: request.certificate,
        })
    }

    /// I2: the KYC service took the intent from the envelope that held the signer's two factors.
    /// That is its word alone, which a CA that requires passkeys does not take.
    pub(crate) fn check_one_time_approval(
        &self,
        intent: &Intent,
        grant: &SpentGrant,
        account: &Username,
        algorithm: KeyAlgorithm,
    ) -> Result<()> {
        let is_approved = intent.is_well_formed()
            && grant.intent == Some(intent.digest())
            && intent.username == *account
            && intent.certificate_id == CertificateId::one_time(algorithm);
        match is_approved {
            true => self.check_has_passkey(false),
            false => Err(Code::NotApproved.because("the signer approved something else")),
        }
    }

    /// What the entries of a key's making and of its use must agree on.
    pub(crate) fn note_one_time(&mut self, key_id: KeyId, key: &Enrolment, intent: &Intent) {
        let entry = &mut self.journal.entry;
        entry.note_intent(intent);
        (entry.account, entry.key_id, entry.revision) =
            (Some(key.account.clone()), Some(key_id), Some(0));
        (entry.grant, entry.purpose) = (Some(key.grant.id), Some(Purpose::SignOnce));
        entry.approval = Some(Digest::of(&key.grant.id.0));
    }

    pub(crate) fn make_spare(&self, wanted: usize) -> Result<usize> {
        let is_short =
            |memory: &mut Memory| self.spares(memory).len() < wanted.min(memory.max_spares);
        let wrapping = keys::WRAPPING.at(self.trust.charter.generation);
        let made = self
            .platform
            .with_memory(is_short)
            .then(|| self.platform.generate(wrapping, SPARE));
        let made = made.transpose()?;
        Ok(self.platform.with_memory(|memory| {
            memory.spares.extend(made);
            memory.spares.len()
        }))
    }

    pub(crate) fn take_spare(&self, algorithm: KeyAlgorithm) -> Option<(Vec<u8>, Vec<u8>)> {
        (algorithm == SPARE).then(|| {
            self.platform
                .with_memory(|memory| self.spares(memory).pop())
        })?
    }

    /// Those that are under the present wrapping key.
    fn spares<'a>(&self, memory: &'a mut Memory) -> &'a mut Vec<(Vec<u8>, Vec<u8>)> {
        let generation = Some(self.trust.charter.generation);
        memory
            .spares
            .retain(|(_, wrapped)| key_version(wrapped) == generation);
        &mut memory.spares
    }
}
