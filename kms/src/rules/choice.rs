//! Which of an account's certificates a transaction is signed under.

use muhar_protocol::{CertificateId, Digest, KeyId, Username};

use crate::records::certificates::{Entry, Status};
use crate::records::mac_key::MacKey;
use crate::records::transactions::Transaction;

/// The certificate to sign under, or a decoy that looks like one from outside.
pub(crate) struct Choice {
    pub(crate) id: CertificateId,
    pub(crate) key_id: KeyId,
    pub(crate) entry: Option<Entry>,
}

impl Choice {
    /// The current certificate that was enrolled for this transaction; or else the first unlocked
    /// one of the algorithm it prefers; or else the first. A suspended, expired or revoked one is
    /// the last resort, so that its holder is told why.
    ///
    /// A `signerid` plays no part. If it did, two requests could be compared to find an account.
    pub(crate) fn among(mut candidates: Vec<Entry>, transaction: &Transaction) -> Option<Self> {
        candidates.retain(|entry| entry.status != Status::Lost);
        let context = Digest::of(transaction.reference().to_string().as_bytes());
        let entry = candidates.into_iter().min_by_key(|entry| {
            let is_rsa = entry.certificate.public_key().is_rsa();
            let is_preferred = transaction.request.prefers_rsa == Some(is_rsa);
            (
                entry.status == Status::Revoked,
                !entry.is_current(),
                entry.status == Status::Suspended,
                entry.context != context,
                !is_preferred || entry.status == Status::Locked,
            )
        })?;
        Some(Self {
            id: entry.id,
            key_id: entry.key_id,
            entry: Some(entry),
        })
    }

    /// The same for a name every time, as a real certificate's identifiers would be.
    pub(crate) fn decoy(mac_key: &MacKey, account: &Username) -> Self {
        let key = mac_key.mac("decoy key", account.as_str()).0;
        Self {
            id: CertificateId(mac_key.mac("decoy certificate", account.as_str()).0),
            key_id: KeyId(std::array::from_fn(|index| key[index])),
            entry: None,
        }
    }
}
