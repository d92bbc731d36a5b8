//! Opens and seals a key's record, and counts attempts on it.

use muhar_portable::api::{Code, Refusal};
use muhar_portable::{
    Assertion, Blob, CertificateId, Digest, Event, KeyId, Passkey, Pin, Username, Verifier,
    hash_fields,
};

use super::Decision;
use crate::state::{Fate, MAX_FAILURES, Record, RightPin, key_version};
use crate::{Platform, Result, SealedRecord, Trust, Write, keys, to_json};

/// More than a verdict adds to an entry, with the start of its line.
const VERDICT_BYTES: usize = 600;

/// The clients name the rule that a PIN breaks. Said here, it would tell the KMS of the PIN's shape.
pub(crate) fn new_verifier(pin: &Pin, key: &KeyId) -> Result<Verifier> {
    let weak = |_| Code::WeakPin.because("the PIN is too short, a run or repetitive");
    pin.check_policy()
        .map_err(weak)
        .map(|()| pin.key_verifier(key))
}

pub(crate) fn open(platform: &impl Platform, trust: &Trust, row: &SealedRecord) -> Result<Record> {
    let json = platform.open(
        keys::SEALING.at(trust.charter.generation),
        &context(&row.key_id, &row.account),
        &row.sealed,
    )?;
    let matches_row = |record: &Record| {
        (record.key_id, &record.account, record.revision)
            == (row.key_id, &row.account, row.revision)
            && CertificateId::of(&record.certificate) == row.certificate_id
    };
    let record = serde_json::from_slice(&json).ok().filter(matches_row);
    let record = record.ok_or_else(|| Code::Tampered.because("the key's row was edited"))?;
    Ok(Record {
        is_revoked: row.is_revoked,
        ..record
    })
}

impl<P: Platform> Decision<'_, P> {
    /// For a signer. It spares the HSM a call if the row is the very one that `known` was sealed as.
    pub(crate) fn open_record(
        &mut self,
        account: &Username,
        known: Option<&Record>,
    ) -> Result<Record> {
        self.facts.record.take_if(|row| row.is_revoked);
        self.open_any_record(account, known)
    }

    /// Even that of a revoked key.
    pub(crate) fn open_any_record(
        &mut self,
        account: &Username,
        known: Option<&Record>,
    ) -> Result<Record> {
        let row = self
            .facts
            .record
            .as_ref()
            .filter(|row| row.account == *account);
        let row = row.ok_or_else(|| Code::UnknownKey.because("the account has no such key"))?;
        let record = match known.filter(|known| known.sealed_as.as_ref() == Some(row)) {
            Some(known) => known.clone(),
            None => open(self.platform, self.trust, row)?,
        };
        if self.facts.is_put_back {
            return Err(Code::Tampered.because("an older row was put back for this key"));
        }
        self.note(&record);
        Ok(record)
    }

    pub(crate) fn note(&mut self, record: &Record) {
        let entry = &mut self.journal.entry;
        (entry.account, entry.key_id) = (Some(record.account.clone()), Some(record.key_id));
        entry.certificate_id = Some(CertificateId::of(&record.certificate));
    }

    /// Puts its key under the present wrapping key, whichever it was under before.
    pub(crate) fn rewrap(&self, record: &mut Record) -> Result<()> {
        if record.has_key() {
            let wrapping = keys::WRAPPING.at(self.trust.charter.generation);
            record.wrapped_key = Blob(self.platform.rewrap(
                wrapping,
                record.algorithm,
                &record.wrapped_key,
            )?);
        }
        Ok(())
    }

    /// Journals the record as this kind of write.
    pub(crate) fn keep(
        &mut self,
        record: &mut Record,
        write: impl FnOnce(SealedRecord) -> Write,
    ) -> Result<()> {
        // If the HSM will not move the key, the whole record stays under the old generation, so that
        // it still signs. The HSM's error is logged, and the rotation cannot end.
        let _ = self.rewrap(record);
        let generation = key_version(&record.wrapped_key).unwrap_or(self.trust.charter.generation);
        let (key, context) = (
            keys::SEALING.at(generation),
            context(&record.key_id, &record.account),
        );
        let row = SealedRecord {
            key_id: record.key_id,
            account: record.account.clone(),
            certificate_id: CertificateId::of(&record.certificate),
            revision: record.revision,
            is_revoked: record.is_revoked,
            sealed: Blob(self.platform.seal(key, &context, &record.to_plaintext())?),
        };
        record.sealed_as = Some(row.clone());
        self.journal.fate = Some(record.fate(&row));
        self.journal.writes.push(write(row));
        Ok(())
    }

    /// Journals the record as its next revision.
    pub(crate) fn save(&mut self, record: &mut Record) -> Result<()> {
        record.revision += 1;
        self.keep(record, Write::Update)?;
        self.journal.entry.failures = Some(record.failures);
        self.journal.entry.revision = Some(record.revision);
        Ok(())
    }

    pub(crate) fn save_without_key(&mut self, record: &mut Record) -> Result<()> {
        record.wrapped_key = Blob::default();
        self.save(record)?;
        self.journal
            .writes
            .push(Write::KeepUntil(record.key_id, record.kept_until()));
        Ok(())
    }

    pub(crate) fn destroy(&mut self, record: &Record) {
        self.journal.fate = Some(Fate::Gone);
        self.journal
            .writes
            .push(Write::Destroy(record.key_id, record.revision));
    }

    /// A right and a wrong PIN make the same calls and write alike, so that nothing tells them
    /// apart before the attempt is durable (I6, R3).
    pub(crate) fn count_attempt(
        &mut self,
        record: &mut Record,
        verdict: Option<RightPin>,
    ) -> Result<RightPin> {
        let entry = to_json(&self.journal.entry);
        self.journal.allotment = Some(2 * (entry.len() + VERDICT_BYTES));
        record.failures = verdict.as_ref().map_or(record.failures + 1, |_| 0);
        self.save(record)?;
        let locks = record.failures >= MAX_FAILURES;
        if locks {
            self.journal.add_consequence(Event::KeyLocked);
        }
        verdict.ok_or_else(|| Refusal::wrong_pin(locks))
    }

    /// It comes before the PIN, so that whoever lacks the passkey can neither guess nor lock.
    pub(crate) fn check_passkey(
        &self,
        record: &Record,
        made: Option<&Assertion>,
        challenge: &Digest,
    ) -> Result<()> {
        let has_approved = |passkey: &Passkey| {
            made.is_some_and(|made| passkey.has_made(self.platform, made, challenge))
        };
        match record.passkey.as_ref().is_none_or(has_approved) {
            true => Ok(()),
            false => Err(Code::WrongPasskey.because("the key's passkey has not approved this")),
        }
    }

    pub(crate) fn check_has_passkey(&self, has_one: bool) -> Result<()> {
        match has_one || !self.trust.requires_passkey {
            true => Ok(()),
            false => Err(Code::PasskeyNeeded.because("this CA requires a passkey on every key")),
        }
    }
}

fn context(key: &KeyId, account: &Username) -> Digest {
    hash_fields(&[b"muhar/1 key record", &key.0, account.as_str().as_bytes()])
}
