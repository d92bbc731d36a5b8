//! Enrolment (Remote 3.2.1, 5.4 and 5.5).

use alloc::format;
use alloc::string::ToString;
use alloc::vec::Vec;

use muhar_portable::api::{
    CertificateEnrolled, Code, Done, EnrolCertificate, EnrolmentInitiated, InitiateEnrolment,
};
use muhar_portable::{
    Blob, CertificateId, Digest, EnrolmentReceipt, Event, KeyAttestation, KeyId, NewPin, Nonce,
    Purpose, Standing, Username, WithPasskey,
};
use muhar_x509::{Certificate, CsrDraft};

use super::Decision;
use super::sealing::new_verifier;
use crate::state::{ENROLMENT_LIFETIME, Enrolment, Record, later};
use crate::{Platform, Result, Write, keys};

impl<P: Platform> Decision<'_, P> {
    /// Remote 5.4. With an intent, the key is a one-time key.
    pub(crate) fn initiate_enrolment(
        &mut self,
        request: InitiateEnrolment,
    ) -> Result<EnrolmentInitiated> {
        let (platform, now) = (self.platform, self.call.now);
        let (account, algorithm, is_one_time) = (
            request.username,
            request.algorithm,
            request.intent.is_some(),
        );
        let purpose = if is_one_time {
            Purpose::SignOnce
        } else {
            Purpose::Enrol
        };
        let grant = self.spend_grant(Some(&request.grant), &account, purpose)?;
        self.journal.entry.account = Some(account.clone());
        if let Some(intent) = &request.intent {
            self.check_one_time_approval(intent, &grant, &account, algorithm)?;
        }
        self.check_not_suspended()?;

        let (key_id, nonce) = (
            KeyId(platform.random_bytes()),
            Nonce(platform.random_bytes()),
        );
        let (public_key, wrapped_key) =
            match is_one_time.then(|| self.take_spare(algorithm)).flatten() {
                Some(spare) => spare,
                None => platform
                    .generate(keys::WRAPPING.at(self.trust.charter.generation), algorithm)?,
            };
        self.journal.entry.key_id = Some(key_id);

        // The only signature that a key makes without its PIN, over text that the SAM chose.
        let unencodable =
            |error| Code::Unavailable.because(format!("cannot make the CSR: {error}"));
        let csr = CsrDraft::named(&key_id.to_string(), &public_key).map_err(unencodable)?;
        let signatures = platform.sign_wrapped(
            algorithm,
            &wrapped_key,
            &[csr.digest().map_err(unencodable)?],
        )?;
        let initiated = EnrolmentInitiated {
            key_id,
            nonce,
            csr: Blob(csr.finish(&signatures.concat()).map_err(unencodable)?),
            attestation: self.state(&KeyAttestation {
                username: account.clone(),
                key_id,
                public_key: Digest::of(&public_key),
                grant: grant.id,
                expires: later(now, ENROLMENT_LIFETIME),
                is_one_time,
            })?,
            encryption_key: self.trust.encryption_key.clone(),
            needs_passkey: self.trust.requires_passkey,
        };
        let (ceremony, wrapped_key) = (self.call.ceremony, wrapped_key.into());
        let enrolment = Enrolment {
            ceremony,
            account,
            grant,
            nonce,
            algorithm,
            public_key,
            wrapped_key,
        };
        // Out of reach until the answer, with its Key ID and nonce, is released.
        match request.intent {
            None => platform.with_memory(|memory| memory.enrolments.insert(key_id, enrolment, now)),
            Some(intent) => {
                self.note_one_time(key_id, &enrolment, &intent);
                platform.with_memory(|memory| {
                    memory
                        .one_time_keys
                        .insert(key_id, (enrolment, intent), now)
                });
            }
        }
        Ok(initiated)
    }

    /// Remote 5.5. A refusal leaves the enrolment open, so that the signer can choose again.
    pub(crate) fn enrol_certificate(
        &mut self,
        request: EnrolCertificate,
    ) -> Result<CertificateEnrolled> {
        let (platform, key_id, now) = (self.platform, request.key_id, self.call.now);
        let expired = || Code::Expired.because("the enrolment is unknown or out of time");
        let enrolment = platform
            .with_memory(|memory| memory.enrolments.get(&key_id, now).cloned())
            .filter(|open| open.ceremony == self.call.ceremony && open.account == request.username)
            .ok_or_else(expired)?;
        let entry = &mut self.journal.entry;
        (entry.account, entry.key_id) = (Some(enrolment.account.clone()), Some(key_id));
        entry.grant = Some(enrolment.grant.id);

        let WithPasskey::<NewPin>(chosen, passkeys) =
            self.open_envelope(&request.pin, &enrolment.nonce)?;
        enrolment.grant.check_holder(&chosen.secret)?;
        if chosen.username != enrolment.account
            || chosen.certificate_id != CertificateId::of(&request.certificate)
        {
            return Err(Code::NotApproved.because("the signer accepted another certificate"));
        }
        self.check_not_suspended()?;
        self.check_has_passkey(passkeys.new.is_some())?;
        let end = self
            .check_certificate(&enrolment, &request.certificate)?
            .not_after();

        let mut record = Record {
            key_id,
            account: enrolment.account,
            algorithm: enrolment.algorithm,
            wrapped_key: Blob(enrolment.wrapped_key.to_vec()),
            certificate: request.certificate,
            verifier: new_verifier(&chosen.pin, &key_id)?,
            failures: 0,
            revision: 0,
            kyc: enrolment.grant.kyc,
            standing: Standing::Active,
            standing_since: now,
            passkey: passkeys.new,
            is_revoked: false,
            sealed_as: None,
            padded_to: 0,
        };
        let receipt = self.receipt(&record)?;
        self.keep(&mut record, |row| Write::Insert(row, end))?;
        if platform
            .with_memory(|memory| memory.enrolments.take(&key_id, now))
            .is_none()
        {
            (self.journal.writes, self.journal.fate) = (Vec::new(), None);
            return Err(expired());
        }
        self.note(&record);
        if record.passkey.is_some() {
            self.journal.add_consequence(Event::PasskeyBound);
        }
        Ok(receipt)
    }

    /// Only the ceremony that began an enrolment can end it.
    pub(crate) fn abandon_enrolment(&self, key_id: KeyId) -> Done {
        let call = &self.call;
        self.platform.with_memory(|memory| {
            let open = memory.enrolments.get(&key_id, call.now);
            if open.is_some_and(|open| open.ceremony == call.ceremony) {
                memory.enrolments.take(&key_id, call.now);
            }
        });
        Done {}
    }

    /// Says again what is already durable, so it needs no journal.
    pub(crate) fn repeat_receipt(&mut self, account: &Username) -> Result<CertificateEnrolled> {
        let record = self.open_record(account, None)?;
        self.receipt(&record)
    }

    pub(crate) fn check_certificate(&self, key: &Enrolment, der: &[u8]) -> Result<Certificate> {
        let is_fit = |certificate: &Certificate| {
            certificate.key() == key.public_key
                && self.trust.has_issued(self.platform, certificate)
                && certificate.is_valid_at(self.call.now)
                && !certificate.is_ca()
        };
        let why = "the certificate is not a current one from the trusted CA for this key";
        let certificate = Certificate::from_der(der).ok().filter(is_fit);
        certificate.ok_or_else(|| Code::BadCertificate.because(why))
    }

    /// A suspension would stop nobody who could get another key.
    fn check_not_suspended(&self) -> Result<()> {
        match self.facts.suspended_until >= Some(self.call.now) {
            true => Err(Code::Suspended.because("an officer has suspended a key of this account")),
            false => Ok(()),
        }
    }

    fn receipt(&self, record: &Record) -> Result<CertificateEnrolled> {
        let (username, certificate_id) = (
            record.account.clone(),
            CertificateId::of(&record.certificate),
        );
        let receipt = EnrolmentReceipt {
            username: username.clone(),
            key_id: record.key_id,
            certificate_id,
        };
        Ok(CertificateEnrolled {
            username,
            certificate_id,
            receipt: self.state(&receipt)?,
        })
    }
}
