//! All that the SAM keeps of a key, sealed with its Key ID and account (I5).

use alloc::vec::Vec;

use jiff::{SignedDuration, Timestamp};
use muhar_portable::api::Code;
use muhar_portable::{
    Blob, CertificateId, Digest, KeyId, Nonce, Passkey, Proof, Standing, Username, Verifier,
    hash_fields,
};
use muhar_x509::{KeyAlgorithm, validity};
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::{Fate, key_version, later};
use crate::{Result, to_json};

/// Wrong PINs in a row that lock a key (I6).
pub(crate) const MAX_FAILURES: u32 = 5;
/// So that a holder who gives the right PIN can be told that the certificate has expired.
const KEPT_WITHOUT_KEY: SignedDuration = SignedDuration::from_hours(365 * 24);

/// A row of the database. None of it is believed until the seal has been opened.
#[derive(Clone, Deserialize, PartialEq, Serialize)]
pub struct SealedRecord {
    pub key_id: KeyId,
    pub account: Username,
    pub certificate_id: CertificateId,
    pub revision: i64,
    /// Such a record stays only while its suspension does. To a signer it is as if absent (I10).
    pub is_revoked: bool,
    pub sealed: Blob,
}

#[derive(Clone, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Record {
    pub(crate) key_id: KeyId,
    pub(crate) account: Username,
    pub(crate) algorithm: KeyAlgorithm,
    /// Empty once the key is destroyed, where the rest of the record is still needed.
    pub(crate) wrapped_key: Blob,
    pub(crate) certificate: Blob,
    #[serde(skip_serializing)]
    pub(crate) verifier: Verifier,
    /// Wrong PINs in a row.
    pub(crate) failures: u32,
    /// Rises with every change, and with every PIN attempt, right or wrong.
    pub(crate) revision: i64,
    /// The hash of the KYC key that it was enrolled under. Only that one or its successors can allow a
    /// reset, so officers who put their own into the charter still cannot set a PIN (I3).
    pub(crate) kyc: Digest,
    pub(crate) standing: Standing,
    /// It only rises, so that the CA can tell the latest notice.
    pub(crate) standing_since: Timestamp,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) passkey: Option<Passkey>,
    #[serde(skip)]
    pub(crate) is_revoked: bool,
    /// The row that it was last sealed as.
    #[serde(skip)]
    pub(crate) sealed_as: Option<SealedRecord>,
    /// Its JSON, less the verifier, is padded to this, where a verdict would otherwise show in its length (R3).
    #[serde(skip)]
    pub(crate) padded_to: usize,
}

/// Only [`Record::check_pin`] makes one.
pub(crate) struct RightPin(());

impl SealedRecord {
    /// Its value in a device's tree.
    pub(crate) fn leaf(&self) -> Digest {
        let (account, revision) = (
            self.account.as_str().as_bytes(),
            self.revision.to_be_bytes(),
        );
        hash_fields(&[
            &self.key_id.0,
            account,
            &self.certificate_id.0,
            &revision,
            &[self.is_revoked.into()],
            &self.sealed,
        ])
    }
}

impl Record {
    pub(crate) fn has_key(&self) -> bool {
        !self.wrapped_key.is_empty()
    }

    /// The certificate's end, or a year later for a record with no key.
    pub(crate) fn kept_until(&self) -> Timestamp {
        let kept = if self.has_key() {
            SignedDuration::ZERO
        } else {
            KEPT_WITHOUT_KEY
        };
        later(self.end(), kept)
    }

    /// A suspension keeps the account from enrolling for as long as the certificate lasts.
    pub(crate) fn suspended_until(&self) -> Option<Timestamp> {
        (self.standing == Standing::Suspended).then(|| self.end())
    }

    pub(crate) fn check_pin(&self, proof: &Proof, nonce: &Nonce, on: &Digest) -> Option<RightPin> {
        (*proof == self.verifier.prove(nonce, on)).then_some(RightPin(()))
    }

    pub(crate) fn check_unlocked(&self) -> Result<()> {
        match self.failures < MAX_FAILURES {
            true => Ok(()),
            false => Err(Code::Locked.because("the key is locked after five wrong PINs")),
        }
    }

    /// That the key is neither suspended nor out of date.
    pub(crate) fn check_in_force(&self, now: Timestamp) -> Result<()> {
        if self.standing != Standing::Active {
            return Err(Code::Suspended.because("an officer has suspended the key"));
        }
        match self.has_key() && validity(&self.certificate).is_ok_and(|all| all.contains(&now)) {
            true => Ok(()),
            false => Err(Code::CertificateInvalid.because("the certificate is not valid now")),
        }
    }

    pub(crate) fn to_plaintext(&self) -> Zeroizing<Vec<u8>> {
        // The verifier goes in last, because a growing buffer would leave copies of it behind.
        let rest = to_json(self);
        let verifier = Zeroizing::new(to_json(&self.verifier));
        let padding = alloc::vec![b' '; self.padded_to.saturating_sub(rest.len())];
        Zeroizing::new(
            [
                br#"{"verifier":"#,
                &verifier[..],
                b",",
                &rest[1..],
                &padding,
            ]
            .concat(),
        )
    }

    pub(crate) fn fate(&self, row: &SealedRecord) -> Fate {
        Fate::Kept {
            leaf: row.leaf(),
            generation: key_version(&row.sealed).unwrap_or_default(),
            suspended_until: self.suspended_until(),
        }
    }

    fn end(&self) -> Timestamp {
        validity(&self.certificate).map_or(Timestamp::MAX, |dates| *dates.end())
    }
}
