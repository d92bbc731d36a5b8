//! Signing (Remote 3.2.2, 5.6 to 5.8).

use alloc::vec::Vec;

use jiff::{SignedDuration, Timestamp};
use muhar_portable::api::{
    AuthenticateSigner, Challenge, Code, InitiateSigning, PerformSigning, Refusal,
    SignerAuthenticated, SigningPerformed, ToSign,
};
use muhar_portable::{
    Blob, Digest, Document, Hosting, Intent, Nonce, Passkey, PinProof, Purpose, SessionToken,
    SignatureType, WithPasskey,
};
use muhar_x509::{Certificate, KeyAlgorithm, SignedChoices, sha256};

use super::Decision;
use crate::state::{APPROVAL_LIFETIME, Approval, later};
use crate::{Platform, Result};

/// How far a CMS signature's stated time may be from the SAM's.
const CLOCK_TOLERANCE: SignedDuration = SignedDuration::from_mins(5);

impl<P: Platform> Decision<'_, P> {
    /// Remote 5.6. It reads nothing, so the reply cannot show whether the key exists.
    pub(crate) fn initiate_signing(&self, request: InitiateSigning) -> Challenge {
        let nonce = Nonce(self.platform.random_bytes());
        let (call, username) = (&self.call, request.username.clone());
        let given = (nonce, request, call.now);
        self.platform
            .with_memory(|memory| memory.nonces.insert(call.ceremony, given, call.now));
        Challenge {
            username,
            nonce,
            encryption_key: self.trust.encryption_key.clone(),
        }
    }

    /// Remote 5.7. What the KMS could have got wrong is checked before the attempt counts.
    pub(crate) fn authenticate(
        &mut self,
        request: AuthenticateSigner,
    ) -> Result<SignerAuthenticated> {
        let (intent, now) = (request.intent, self.call.now);
        let (nonce, given) = self.take_nonce(&intent.username, intent.certificate_id)?;
        let ends = later(given, APPROVAL_LIFETIME);
        if now >= ends {
            return Err(Code::Expired.because("the nonce is out of time"));
        }
        if !intent.is_well_formed() {
            return Err(Code::BadRequest.because("an intent has 1 to 5 documents, by rising id"));
        }
        let WithPasskey::<PinProof>(proof, passkeys) =
            self.open_envelope(&request.proof, &nonce)?;
        if proof.intent != intent.digest() {
            return Err(Code::NotApproved.because("the signer approved something else"));
        }
        self.journal.entry.note_intent(&intent);

        let has_second_factor = self.trust.hosting == Hosting::Ca;
        if has_second_factor {
            let grant =
                self.spend_grant(request.grant.as_ref(), &intent.username, Purpose::Sign)?;
            grant.check_holder(&proof.secret)?;
            if grant.intent.is_some_and(|own| own != proof.intent) {
                return Err(differs());
            }
        }
        let mut record = self.open_record(&intent.username, None)?;
        let challenge = Passkey::challenge(&nonce, &proof.intent);
        self.check_passkey(&record, passkeys.assertion.as_ref(), &challenge)?;
        record.check_unlocked()?;
        let may_sign = record
            .check_in_force(now)
            .and(self.check_has_passkey(record.passkey.is_some()));
        // With no second factor, only the right PIN shows who may be told why the key cannot sign.
        if has_second_factor {
            may_sign.clone()?;
        }
        let session_token = SessionToken(self.platform.random_bytes());
        let verdict = record.check_pin(&proof.proof, &nonce, &proof.intent);
        let checked = self.count_attempt(&mut record, verdict)?;
        may_sign?;

        let (username, certificate_id) = (intent.username.clone(), intent.certificate_id);
        let approval = Approval {
            _checked: checked,
            intent,
            ends,
            record,
        };
        self.journal.entry.approval = Some(session_token.digest());
        self.journal.session = Some((session_token.digest(), approval));
        Ok(SignerAuthenticated {
            username,
            certificate_id,
            session_token,
        })
    }

    /// Remote 5.8. The token is spent whatever the outcome.
    pub(crate) fn perform_signing(&mut self, request: PerformSigning) -> Result<SigningPerformed> {
        let (session, now) = (request.session_token.digest(), self.call.now);
        let approval = self
            .platform
            .with_memory(|memory| memory.sessions.take(&session, now));
        let Some(Approval {
            intent,
            record: approved,
            ..
        }) = approval.filter(|approval| now < approval.ends)
        else {
            return Err(Code::Expired.because("the session token is unknown, used or out of time"));
        };
        self.journal.entry.approval = Some(session);
        self.journal.entry.note_intent(&intent);

        let record = self.open_record(&request.username, Some(&approved))?;
        self.journal.entry.revision = Some(record.revision);
        record.check_unlocked()?;
        record.check_in_force(now)?;
        if record.key_id != approved.key_id {
            return Err(differs());
        }
        // Other approvals may have raised the revision. A new PIN or a suspension ends this one.
        if record.revision < approved.revision
            || record.verifier != approved.verifier
            || record.passkey != approved.passkey
            || record.standing_since != approved.standing_since
        {
            return Err(
                Code::Expired.because("the key's PIN or standing has changed since the approval")
            );
        }
        let key = (record.algorithm, &record.wrapped_key[..]);
        let signatures = self.sign(key, &record.certificate, &intent, &request.documents)?;
        Ok(SigningPerformed {
            username: record.account,
            signatures,
            certificate: record.certificate,
        })
    }

    /// Signs what was approved, if that is exactly what is asked.
    pub(crate) fn sign(
        &mut self,
        (algorithm, wrapped): (KeyAlgorithm, &[u8]),
        certificate: &[u8],
        intent: &Intent,
        asked: &[ToSign],
    ) -> Result<Vec<Blob>> {
        let digest =
            |(approved, asked)| digest_to_sign(approved, asked, certificate, self.call.now);
        let digests: Option<Vec<_>> = intent.documents.iter().zip(asked).map(digest).collect();
        let digests = digests
            .filter(|_| asked.len() == intent.documents.len())
            .ok_or_else(differs)?;
        let signatures = self.platform.sign_wrapped(algorithm, wrapped, &digests)?;
        self.journal.entry.signatures =
            Some(signatures.iter().map(|value| Digest::of(value)).collect());
        Ok(signatures.into_iter().map(Blob).collect())
    }
}

fn differs() -> Refusal {
    Code::NotApproved.because("the key or documents are not the approved ones")
}

/// For CMS the SAM rebuilds the signed attributes from the approved hash, and demands the same
/// bytes. The KMS chooses only the time and, for `PKCS7pdf`, the revocation data.
fn digest_to_sign(
    approved: &Document,
    asked: &ToSign,
    certificate: &[u8],
    now: Timestamp,
) -> Option<[u8; 32]> {
    match (approved.signature_type, &asked.signed_attributes) {
        _ if asked.hash != approved.hash => None,
        (SignatureType::Raw, None) => Some(approved.hash.0),
        (SignatureType::Raw, Some(_)) | (_, None) => None,
        (kind, Some(attributes)) => {
            let signer = Certificate::from_der(certificate).ok()?;
            let choices = SignedChoices::read(attributes, &signer, &approved.hash.0)?;
            let is_timely = choices.time.duration_since(now).abs() <= CLOCK_TOLERANCE;
            let is_kind = choices.archive.is_some() == (kind == SignatureType::Pkcs7Pdf);
            (is_timely && is_kind).then(|| sha256(attributes))
        }
    }
}
