//! One certificate in the index, and its status.

use jiff::Timestamp;
use muhar_database::{Error, Row};
use muhar_pki::Certificate;
use muhar_protocol::api::KeyNews;
use muhar_protocol::{Blob, CeremonyId, CertificateId, Digest, KeyId, Username};

pub(crate) struct Entry {
    pub(crate) id: CertificateId,
    pub(crate) account: Username,
    pub(crate) key_id: KeyId,
    pub(crate) certificate: Certificate,
    pub(crate) ceremony: CeremonyId,
    /// The hash of the `txnreq` or `txnref` under which it was enrolled.
    pub(crate) context: Digest,
    pub(crate) created: Timestamp,
    pub(crate) status: Status,
    /// If its key has a passkey. It is empty if only the SAM's refusal has shown that.
    pub(crate) passkey_id: Option<Blob>,
    pub(super) mobile: Digest,
    pub(super) pan: Digest,
}

#[derive(Clone, Copy, Eq, PartialEq)]
pub(crate) enum Status {
    /// The signer is looking at it.
    Offered,
    /// The SAM has its PIN.
    Accepted,
    /// The CA knows that too.
    Active,
    /// The SAM has said that its key is locked.
    Locked,
    Suspended,
    Revoked,
    /// The SAM was restored to a time before its key.
    Lost,
}

impl Entry {
    pub(crate) fn is_current(&self) -> bool {
        self.status != Status::Revoked && self.certificate.is_valid_at(Timestamp::now())
    }

    /// Whether the SAM should have its key.
    pub(crate) fn is_enrolled(&self) -> bool {
        self.is_current() && self.status != Status::Offered
    }

    pub(super) fn read(row: &Row) -> Result<Self, Error> {
        Ok(Self {
            id: row.parse("id")?,
            account: row.parse("account")?,
            key_id: row.parse("key_id")?,
            certificate: row.decode("der", |der: Vec<u8>| Certificate::from_der(&der))?,
            ceremony: row.parse("ceremony")?,
            context: row.parse("context")?,
            created: row.decode("created_ms", Timestamp::from_millisecond)?,
            status: row.decode("status", Status::named)?,
            passkey_id: hex::decode(row.get::<String>("passkey")?).ok().map(Blob),
            mobile: row.parse("mobile")?,
            pan: row.parse("pan")?,
        })
    }
}

impl Status {
    const NAMES: [(Self, &str); 7] = [
        (Self::Offered, "offered"),
        (Self::Accepted, "accepted"),
        (Self::Active, "active"),
        (Self::Locked, "locked"),
        (Self::Suspended, "suspended"),
        (Self::Revoked, "revoked"),
        (Self::Lost, "lost"),
    ];

    pub(crate) fn name(self) -> &'static str {
        Self::NAMES[self as usize].1
    }

    pub(super) fn news(self, before: Self) -> Option<KeyNews> {
        match (before, self) {
            (_, Self::Locked) => Some(KeyNews::Locked),
            (_, Self::Suspended) => Some(KeyNews::Suspended),
            (_, Self::Revoked) => Some(KeyNews::Revoked),
            (_, Self::Lost) => Some(KeyNews::Lost),
            (Self::Suspended, Self::Active) => Some(KeyNews::Resumed),
            _ => None,
        }
    }

    pub(crate) fn named(name: String) -> Result<Self, ()> {
        let known = Self::NAMES.iter().find(|known| known.1 == name);
        known.map(|known| known.0).ok_or(())
    }
}
