//! All that the SAM keeps of a key, sealed with its Key ID and account (I5).

use std::collections::HashMap;
use std::sync::{Mutex, MutexGuard, PoisonError};

use jiff::Timestamp;
use muhar_pki::{Certificate, KeyAlgorithm};
use muhar_protocol::api::{Code, Refusal};
use muhar_protocol::{Blob, CertificateId, Digest, KeyId, Username, Verifier, hash_fields};
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::{Core, Hsm, Journal, MAX_FAILURES};

/// A row of the database. None of it is believed until the seal has been opened.
#[derive(Clone)]
pub(crate) struct SealedRecord {
    pub(crate) key_id: KeyId,
    pub(crate) account: Username,
    pub(crate) certificate_id: CertificateId,
    pub(crate) revision: i64,
    pub(crate) sealed: Vec<u8>,
}

#[derive(Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Record {
    pub(super) key_id: KeyId,
    pub(super) account: Username,
    pub(super) algorithm: KeyAlgorithm,
    pub(super) wrapped_key: Blob,
    pub(super) certificate: Blob,
    pub(super) verifier: Verifier,
    /// Wrong PINs in a row.
    pub(super) failures: u32,
    /// Rises with every PIN attempt, right or wrong.
    pub(super) revision: i64,
}

impl Record {
    pub(super) fn seal(&self, hsm: &impl Hsm) -> Result<SealedRecord, Refusal> {
        // Sized up front, because a growing buffer leaves copies of the verifier behind.
        let size = 2 * (self.wrapped_key.len() + self.certificate.len()) + 1024;
        let mut json = Zeroizing::new(Vec::with_capacity(size));
        serde_json::to_writer(&mut *json, self).expect("a record is plain data");
        Ok(SealedRecord {
            key_id: self.key_id,
            account: self.account.clone(),
            certificate_id: CertificateId::of(&self.certificate),
            revision: self.revision,
            sealed: hsm.seal(&context(&self.key_id, &self.account), &json)?,
        })
    }

    /// Gives the certificate, if the key may sign now.
    pub(super) fn check_usable(&self, now: Timestamp) -> Result<Certificate, Refusal> {
        if self.failures >= MAX_FAILURES {
            return Err(Code::Locked.because("the key is locked after five wrong PINs"));
        }
        let certificate = Certificate::from_der(&self.certificate).ok();
        certificate
            .filter(|certificate| certificate.is_valid_at(now))
            .ok_or_else(|| Code::CertificateInvalid.because("the certificate is not valid now"))
    }

    pub(super) fn note_in(&self, journal: &mut Journal) {
        journal.entry.account = Some(self.account.clone());
        journal.entry.key_id = Some(self.key_id);
        journal.entry.certificate_id = Some(CertificateId::of(&self.certificate));
    }
}

impl Core {
    pub(super) fn open_record(
        &self,
        hsm: &impl Hsm,
        stored: Option<SealedRecord>,
    ) -> Result<Record, Refusal> {
        let row = stored.ok_or_else(|| Code::UnknownKey.because("the account has no such key"))?;
        let json = hsm.open(&context(&row.key_id, &row.account), &row.sealed)?;
        let matches_row = |record: &Record| {
            CertificateId::of(&record.certificate) == row.certificate_id
                && record.revision == row.revision
        };
        let record = serde_json::from_slice(&json).ok().filter(matches_row);
        let record = record.ok_or_else(|| Code::Tampered.because("the key's row was edited"))?;
        match self.revisions.is_current(&row) {
            true => Ok(record),
            false => Err(Code::Tampered.because("an older row was put back for this key")),
        }
    }
}

/// The highest revision that this process has stored, for each key used since it started.
#[derive(Default)]
pub(super) struct Revisions(Mutex<HashMap<KeyId, i64>>);

impl Revisions {
    pub(super) fn remember(&self, row: &SealedRecord) {
        let mut all = self.lock();
        let highest = all.entry(row.key_id).or_default();
        *highest = row.revision.max(*highest);
    }

    fn is_current(&self, row: &SealedRecord) -> bool {
        self.lock()
            .get(&row.key_id)
            .is_none_or(|&highest| row.revision >= highest)
    }

    fn lock(&self) -> MutexGuard<'_, HashMap<KeyId, i64>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

fn context(key: &KeyId, account: &Username) -> Digest {
    hash_fields(&[b"muhar/1 key record", &key.0, account.as_str().as_bytes()])
}
