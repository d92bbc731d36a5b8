//! Enrolment (Remote 3.2.1, 5.4 and 5.5).

use jiff::Timestamp;
use muhar_audit::{Call, Event};
use muhar_pki::{Certificate, CsrDraft, KeyAlgorithm, PublicKey, attribute};
use muhar_protocol::api::{
    CertificateEnrolled, Code, EnrolCertificate, EnrolmentInitiated, InitiateEnrolment, Refusal,
};
use muhar_protocol::{
    Blob, CeremonyId, CertificateId, Digest, EnrolmentReceipt, Intent, KeyAttestation, KeyId,
    NewPin, Nonce, Purpose, Standing, Username,
};
use zeroize::Zeroizing;

use crate::grant::SpentGrant;
use crate::record::{Record, new_verifier};
use crate::{Core, ENROLMENT_LIFETIME, Held, Hsm, Journal, SealedRecord, Write};

/// A key that has no certificate or PIN yet. It is never stored, so an abandoned one just ends.
#[derive(Clone)]
pub(crate) struct Enrolment {
    pub(crate) ceremony: CeremonyId,
    pub(crate) account: Username,
    pub(crate) grant: SpentGrant,
    nonce: Nonce,
    pub(crate) algorithm: KeyAlgorithm,
    public_key: PublicKey,
    pub(crate) wrapped_key: Zeroizing<Vec<u8>>,
}

impl Core {
    /// Remote 5.4. With an intent, the key is a one-time key. `held` has the account's other keys.
    pub fn initiate_enrolment(
        &self,
        hsm: &impl Hsm,
        call: &Call,
        request: InitiateEnrolment,
        grant_used: bool,
        held: Vec<SealedRecord>,
    ) -> Held<EnrolmentInitiated> {
        Held::decide(call.entry(Event::KeyGenerated), |journal| {
            let (account, algorithm) = (request.username, request.algorithm);
            let wanted = (
                &account,
                if request.intent.is_some() {
                    Purpose::SignOnce
                } else {
                    Purpose::Enrol
                },
            );
            let grant =
                self.spend_grant(journal, Some(&request.grant), grant_used, wanted, call.now)?;
            journal.entry.account = Some(account.clone());
            if let Some(intent) = &request.intent {
                check_one_time_approval(intent, &grant, &account, algorithm)?;
            }

            self.check_not_suspended(hsm, held, call.now)?;
            let (key_id, nonce) = (KeyId::random(), Nonce::random());
            let (public_key, wrapped_key) = hsm.generate(algorithm)?;
            journal.entry.key_id = Some(key_id);

            // The only signature that a key makes without its PIN, over text that the SAM chose.
            let subject = muhar_pki::name(&[(attribute::CN, &key_id.to_string())]);
            let csr = CsrDraft::new(subject.map_err(unencodable)?, &public_key);
            let signatures = hsm.sign(
                algorithm,
                &wrapped_key,
                &[csr.digest().map_err(unencodable)?],
            )?;
            let attestation = hsm.state(&KeyAttestation {
                username: account.clone(),
                key_id,
                public_key: Digest::of(&public_key.to_der()),
                grant: grant.id,
                expires: call.now + ENROLMENT_LIFETIME,
                is_one_time: request.intent.is_some(),
            })?;

            let enrolment = Enrolment {
                ceremony: call.ceremony,
                account,
                grant,
                nonce,
                algorithm,
                public_key,
                wrapped_key: wrapped_key.into(),
            };
            // Out of reach until the answer, with its Key ID and nonce, is released.
            match request.intent {
                None => self.enrolments.insert(key_id, enrolment, call.now),
                Some(intent) => {
                    note_one_time(journal, key_id, &enrolment, &intent);
                    self.one_time_keys
                        .insert(key_id, (enrolment, intent), call.now);
                }
            }
            Ok(EnrolmentInitiated {
                key_id,
                nonce,
                csr: Blob(csr.finish(&signatures[0]).map_err(unencodable)?),
                attestation,
                encryption_key: self.trust().encryption_key.clone(),
            })
        })
    }

    /// Remote 5.5. A refusal leaves the enrolment open, so that the signer can choose again.
    pub fn enrol_certificate(
        &self,
        hsm: &impl Hsm,
        call: &Call,
        request: EnrolCertificate,
        held: Vec<SealedRecord>,
    ) -> Held<CertificateEnrolled> {
        Held::decide(call.entry(Event::CertificateEnrolled), |journal| {
            let expired = || Code::Expired.because("the enrolment is unknown or out of time");
            let enrolment = self
                .enrolments
                .get(&request.key_id, call.now)
                .filter(|open| open.ceremony == call.ceremony && open.account == request.username)
                .ok_or_else(expired)?;
            journal.entry.account = Some(enrolment.account.clone());
            journal.entry.key_id = Some(request.key_id);
            journal.entry.grant = Some(enrolment.grant.id);

            let chosen: NewPin = self.open_envelope(hsm, &request.pin, &enrolment.nonce)?;
            enrolment.grant.check_holder(&chosen.secret)?;
            if chosen.username != enrolment.account
                || chosen.certificate_id != CertificateId::of(&request.certificate)
            {
                return Err(Code::NotApproved.because("the signer accepted another certificate"));
            }
            self.check_not_suspended(hsm, held, call.now)?;
            let certificate = self.check_certificate(&enrolment, &request.certificate, call)?;

            let mut record = Record {
                key_id: request.key_id,
                account: enrolment.account,
                algorithm: enrolment.algorithm,
                wrapped_key: Blob(enrolment.wrapped_key.to_vec()),
                certificate: request.certificate,
                verifier: new_verifier(&chosen.pin, &request.key_id)?,
                failures: 0,
                revision: 0,
                kyc: enrolment.grant.kyc,
                standing: Standing::Active,
                standing_since: call.now,
                sealed_as: None,
            };
            let (sealed, answer) = (record.seal(hsm)?, receipt(hsm, &record)?);
            self.enrolments
                .take(&request.key_id, call.now)
                .ok_or_else(expired)?;
            record.note_in(journal);
            journal
                .writes
                .push(Write::Insert(sealed, certificate.not_after()));
            Ok(answer)
        })
    }

    /// A suspension would stop nobody who could get another key.
    fn check_not_suspended(
        &self,
        hsm: &impl Hsm,
        held: Vec<SealedRecord>,
        now: Timestamp,
    ) -> Result<(), Refusal> {
        for row in held {
            let record = match self.open_record(hsm, Some(row)) {
                // It can never sign, and no order could mend it.
                Err(refusal) if refusal.code == Code::Tampered => continue,
                other => other?,
            };
            let is_current = Certificate::from_der(&record.certificate)
                .is_ok_and(|certificate| now <= certificate.not_after());
            if record.standing == Standing::Suspended && is_current {
                return Err(
                    Code::Suspended.because("an officer has suspended a key of this account")
                );
            }
        }
        Ok(())
    }

    /// Only the ceremony that began an enrolment can end it.
    pub fn abandon_enrolment(&self, call: &Call, key_id: KeyId) {
        if self
            .enrolments
            .get(&key_id, call.now)
            .is_some_and(|open| open.ceremony == call.ceremony)
        {
            self.enrolments.take(&key_id, call.now);
        }
    }

    pub(crate) fn check_certificate(
        &self,
        key: &Enrolment,
        der: &[u8],
        call: &Call,
    ) -> Result<Certificate, Refusal> {
        let is_fit = |certificate: &Certificate| {
            certificate.public_key().to_der() == key.public_key.to_der()
                && certificate.verify_issued_by(&self.trust().issuer).is_ok()
                && certificate.is_valid_at(call.now)
                && !certificate.is_ca()
        };
        let why = "the certificate is not a current one from the trusted CA for this key";
        Certificate::from_der(der)
            .ok()
            .filter(is_fit)
            .ok_or_else(|| Code::BadCertificate.because(why))
    }

    /// Says again what is already durable, so it needs no journal.
    pub fn repeat_receipt(
        &self,
        hsm: &impl Hsm,
        stored: Option<SealedRecord>,
    ) -> Result<CertificateEnrolled, Refusal> {
        receipt(hsm, &self.open_record(hsm, stored)?)
    }
}

fn receipt(hsm: &impl Hsm, record: &Record) -> Result<CertificateEnrolled, Refusal> {
    let certificate_id = CertificateId::of(&record.certificate);
    Ok(CertificateEnrolled {
        username: record.account.clone(),
        certificate_id,
        receipt: hsm.state(&EnrolmentReceipt {
            username: record.account.clone(),
            key_id: record.key_id,
            certificate_id,
        })?,
    })
}

fn unencodable(error: muhar_pki::Error) -> Refusal {
    Code::Unavailable.because(format!("cannot make the CSR: {error}"))
}

/// I2: the KYC service took the intent from the envelope that held the signer's two factors.
fn check_one_time_approval(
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
pub(crate) fn note_one_time(
    journal: &mut Journal,
    key_id: KeyId,
    key: &Enrolment,
    intent: &Intent,
) {
    let entry = &mut journal.entry;
    entry.note_intent(intent);
    (entry.account, entry.key_id, entry.revision) =
        (Some(key.account.clone()), Some(key_id), Some(0));
    (entry.grant, entry.purpose) = (Some(key.grant.id), Some(Purpose::SignOnce));
    entry.approval = Some(Digest::of(&key.grant.id.0));
}
