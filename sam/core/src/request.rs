//! What the core can be asked about subscribers' keys, and what it must be told in order to answer.

use alloc::vec::Vec;

use jiff::Timestamp;
use muhar_portable::api::{
    AbandonEnrolment, AuthenticateSigner, EnrolCertificate, InitiateEnrolment, InitiateSigning,
    ManageKey, PerformSigning, RepeatReceipt, RevokeLostKey, SignOnce,
};
use muhar_portable::custody::{Order, SignedOrder};
use muhar_portable::{
    CaRevocation, CertificateId, Event, Grant, GrantId, OfficerName, Signed, Standing, Username,
};
use serde::{Deserialize, Serialize};

use crate::SealedRecord;

pub type KeyRef = (Username, CertificateId);

#[derive(Clone, Deserialize, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Request {
    // The KMS's.
    InitiateEnrolment(InitiateEnrolment),
    EnrolCertificate(EnrolCertificate),
    AbandonEnrolment(AbandonEnrolment),
    RepeatReceipt(RepeatReceipt),
    InitiateSigning(InitiateSigning),
    Authenticate(AuthenticateSigner),
    PerformSigning(PerformSigning),
    SignOnce(SignOnce),
    ManageKey(ManageKey),
    RevokeLostKey(RevokeLostKey),
    FollowCa(KeyRef, Signed<CaRevocation>),

    // The host's.
    Obey(KeyRef, SignedOrder),
    Describe(KeyRef),
    Renew(KeyRef),
    /// With the time that the host's guarded clock gives (I11).
    DestroyExpired(KeyRef, Timestamp),
    /// Makes one if there are fewer than this, and says how many there are.
    MakeSpare(u16),

    // A catch-up's, each with the time at which it was first done (I10).
    RestoreFailures(KeyRef, Option<u32>, Timestamp),
    RestoreStop(KeyRef, Standing, Option<Vec<OfficerName>>, Timestamp),
}

/// What to look up. None of it has been checked.
#[derive(Default)]
pub struct Needs {
    pub key: Option<CertificateId>,
    /// Whose suspensions matter, or may change.
    pub account: Option<Username>,
    pub grants: Vec<GrantId>,
}

/// What was found for the [`Needs`].
#[derive(Default)]
pub struct Facts {
    /// Whichever account's it is.
    pub record: Option<SealedRecord>,
    /// The record is known to be older than the key's newest.
    pub is_put_back: bool,
    /// The latest end of a suspended key's certificate.
    pub suspended_until: Option<Timestamp>,
    pub is_used: bool,
}

impl Request {
    pub fn needs(&self) -> Needs {
        let id = |grant: &Signed<Grant>| Some(grant.unverified()?.id);
        let (key, account, grant) = match self {
            Self::InitiateEnrolment(it) => (None, Some(&it.username), id(&it.grant)),
            Self::EnrolCertificate(it) => (
                Some(CertificateId::of(&it.certificate)),
                Some(&it.username),
                None,
            ),
            Self::RepeatReceipt(it) => (Some(it.certificate_id), None, None),
            Self::Authenticate(it) => (
                Some(it.intent.certificate_id),
                None,
                it.grant.as_ref().and_then(id),
            ),
            Self::PerformSigning(it) => (Some(it.certificate_id), None, None),
            Self::ManageKey(it) | Self::RevokeLostKey(RevokeLostKey { request: it, .. }) => {
                (Some(it.certificate_id), None, id(&it.grant))
            }
            Self::Obey((account, key), order) => {
                let order: Option<Order> = muhar_portable::from_json(&order.order);
                (
                    Some(*key),
                    Some(account),
                    order.map(|order| GrantId(order.id.0)),
                )
            }
            Self::DestroyExpired(key, _) | Self::RestoreStop(key, ..) | Self::FollowCa(key, _) => {
                (Some(key.1), Some(&key.0), None)
            }
            Self::Describe(key) | Self::Renew(key) | Self::RestoreFailures(key, ..) => {
                (Some(key.1), None, None)
            }
            Self::AbandonEnrolment(_)
            | Self::InitiateSigning(_)
            | Self::SignOnce(_)
            | Self::MakeSpare(_) => (None, None, None),
        };
        Needs {
            key,
            account: account.cloned(),
            grants: Vec::from_iter(grant),
        }
    }

    /// For those that are logged whatever becomes of them.
    pub(crate) fn event(&self) -> Option<Event> {
        Some(match self {
            Self::InitiateEnrolment(_) => Event::KeyGenerated,
            Self::EnrolCertificate(_) => Event::CertificateEnrolled,
            Self::Authenticate(_) => Event::PinChecked,
            Self::PerformSigning(_) | Self::SignOnce(_) => Event::Signed,
            Self::ManageKey(_) | Self::RevokeLostKey(_) => Event::KeyRequested,
            _ => return None,
        })
    }
}
