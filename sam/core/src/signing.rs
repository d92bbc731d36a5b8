//! Signing (Remote 3.2.2, 5.6 to 5.8).

use jiff::{SignedDuration, Timestamp};
use muhar_audit::{Call, Event};
use muhar_pki::{Certificate, SignedChoices, sha256};
use muhar_protocol::api::{
    AuthenticateSigner, Challenge, Code, InitiateSigning, PerformSigning, Refusal,
    SignerAuthenticated, SigningPerformed, ToSign,
};
use muhar_protocol::{
    Blob, Digest, Document, Hosting, Intent, Nonce, PinProof, Purpose, SessionToken, SignatureType,
};

use crate::record::Record;
use crate::{APPROVAL_LIFETIME, Core, Held, Hsm, SealedRecord};

/// How far a CMS signature's stated time may be from the SAM's.
const CLOCK_TOLERANCE: SignedDuration = SignedDuration::from_mins(5);

/// The signer's consent (I2). Only a right PIN makes one, and signing uses it up.
pub(crate) struct Approval {
    intent: Intent,
    ends: Timestamp,
    /// As the PIN check left it. Its key is wrapped.
    record: Record,
}

impl Core {
    /// Remote 5.6. It reads nothing, so the reply cannot show whether the key exists.
    pub fn initiate_signing(&self, call: &Call, request: InitiateSigning) -> Challenge {
        let (nonce, username) = (Nonce::random(), request.username.clone());
        self.nonces
            .insert(call.ceremony, (nonce, request, call.now), call.now);
        Challenge {
            username,
            nonce,
            encryption_key: self.trust().encryption_key.clone(),
        }
    }

    /// Remote 5.7. What the KMS could have got wrong is checked before the attempt counts.
    pub fn authenticate(
        &self,
        hsm: &impl Hsm,
        call: &Call,
        request: AuthenticateSigner,
        stored: Option<SealedRecord>,
        grant_used: bool,
    ) -> Held<SignerAuthenticated> {
        let intent = request.intent;
        Held::decide(call.entry(Event::PinChecked), |journal| {
            let (nonce, given) = self.take_nonce(call, &intent.username, intent.certificate_id)?;
            let ends = given + APPROVAL_LIFETIME;
            if call.now >= ends {
                return Err(Code::Expired.because("the nonce is out of time"));
            }
            if !intent.is_well_formed() {
                return Err(
                    Code::BadRequest.because("an intent has 1 to 5 documents, by rising id")
                );
            }
            let proof: PinProof = self.open_envelope(hsm, &request.proof, &nonce)?;
            if proof.intent != intent.digest() {
                return Err(Code::NotApproved.because("the signer approved something else"));
            }
            journal.entry.note_intent(&intent);

            if self.trust().hosting == Hosting::Ca {
                let (grant, wanted) = (request.grant.as_ref(), (&intent.username, Purpose::Sign));
                self.spend_grant(journal, grant, grant_used, wanted, call.now)?
                    .check_holder(&proof.secret)?;
            }
            let mut record = self.open_record(hsm, stored)?;
            record.note_in(journal);
            record.check_unlocked()?;
            // With no second factor, only the right PIN shows who may be told why the key cannot sign.
            if self.trust().hosting == Hosting::Ca {
                record.check_in_force(call.now)?;
            }
            let is_right = proof.proof == record.verifier.prove(&nonce, &intent.digest());
            record.count_attempt(hsm, journal, is_right)?;
            record.check_in_force(call.now)?;
            let approval = Approval {
                intent,
                ends,
                record,
            };

            let answer = SignerAuthenticated {
                username: approval.intent.username.clone(),
                certificate_id: approval.intent.certificate_id,
                session_token: SessionToken::random(),
            };
            // Out of reach until the answer, with its token, is released.
            let session = answer.session_token.digest();
            self.sessions.insert(session, approval, call.now);
            journal.entry.approval = Some(session);
            Ok(answer)
        })
    }

    /// Remote 5.8. The token is spent whatever the outcome.
    pub fn perform_signing(
        &self,
        hsm: &impl Hsm,
        call: &Call,
        request: PerformSigning,
        stored: Option<SealedRecord>,
    ) -> Held<SigningPerformed> {
        Held::decide(call.entry(Event::Signed), |journal| {
            let session = request.session_token.digest();
            let approval = self
                .sessions
                .take(&session, call.now)
                .filter(|approval| call.now < approval.ends)
                .ok_or_else(|| {
                    Code::Expired.because("the session token is unknown, used or out of time")
                })?;
            journal.entry.approval = Some(session);
            journal.entry.note_intent(&approval.intent);

            let record = self.reopen_record(hsm, stored, Some(&approval.record))?;
            record.note_in(journal);
            journal.entry.revision = Some(record.revision);
            let signed = sign(hsm, approval, record, &request.documents, call.now)?;
            journal.entry.signatures = Some(
                signed
                    .signatures
                    .iter()
                    .map(|value| Digest::of(value))
                    .collect(),
            );
            Ok(signed)
        })
    }
}

fn sign(
    hsm: &impl Hsm,
    approval: Approval,
    record: Record,
    asked: &[ToSign],
    now: Timestamp,
) -> Result<SigningPerformed, Refusal> {
    let (approved, certificate) = (&approval.record, record.check_usable(now)?);
    if record.key_id != approved.key_id {
        return Err(differs());
    }
    // Other approvals may have raised the revision. A new PIN or a suspension ends this one.
    if record.revision < approved.revision
        || record.verifier != approved.verifier
        || record.standing_since != approved.standing_since
    {
        return Err(
            Code::Expired.because("the key's PIN or standing has changed since the approval")
        );
    }
    let digests = digests_to_sign(&approval.intent, asked, &certificate, now)?;
    let signatures = hsm.sign(record.algorithm, &record.wrapped_key, &digests)?;
    Ok(SigningPerformed {
        username: record.account,
        signatures: signatures.into_iter().map(Blob).collect(),
        certificate: record.certificate,
    })
}

pub(crate) fn digests_to_sign(
    intent: &Intent,
    asked: &[ToSign],
    certificate: &Certificate,
    now: Timestamp,
) -> Result<Vec<[u8; 32]>, Refusal> {
    let pairs = intent.documents.iter().zip(asked);
    let digests: Option<_> = pairs
        .map(|(approved, asked)| digest_to_sign(approved, asked, certificate, now))
        .collect();
    digests
        .filter(|_| asked.len() == intent.documents.len())
        .ok_or_else(differs)
}

fn differs() -> Refusal {
    Code::NotApproved.because("the key or documents are not the approved ones")
}

/// For CMS the SAM rebuilds the signed attributes from the approved hash, and demands the same
/// bytes. The KMS chooses only the time and, for `PKCS7pdf`, the revocation data.
fn digest_to_sign(
    approved: &Document,
    asked: &ToSign,
    certificate: &Certificate,
    now: Timestamp,
) -> Option<[u8; 32]> {
    match (approved.signature_type, &asked.signed_attributes) {
        _ if asked.hash != approved.hash => None,
        (SignatureType::Raw, None) => Some(approved.hash.0),
        (SignatureType::Raw, Some(_)) | (_, None) => None,
        (kind, Some(attributes)) => {
            let choices = SignedChoices::read(attributes, certificate, &approved.hash.0)?;
            let is_timely = choices.time.duration_since(now).abs() <= CLOCK_TOLERANCE;
            let is_kind = choices.archive.is_some() == (kind == SignatureType::Pkcs7Pdf);
            (is_timely && is_kind).then(|| sha256(attributes))
        }
    }
}
