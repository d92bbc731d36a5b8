//! What one call leaves for the next, and whom the SAM believes meanwhile.

use alloc::vec::Vec;

use jiff::Timestamp;
use muhar_portable::custody::Charter;
use muhar_portable::{
    Blob, CeremonyId, Digest, GrantId, Hosting, Intent, Nonce, Signed, TransportKey, Username,
};
use muhar_x509::{Certificate, KeyAlgorithm};

use super::{Record, RightPin};

/// A grant that the KYC service signed for this account and purpose, and that is now spent.
#[derive(Clone)]
pub(crate) struct SpentGrant {
    pub(crate) id: GrantId,
    /// The hash of the key that signed it.
    pub(crate) kyc: Digest,
    pub(crate) binding: Digest,
    pub(crate) intent: Option<Digest>,
    pub(crate) expires: Timestamp,
}

/// A key that has no certificate or PIN yet. It is never stored, so an abandoned one just ends.
#[derive(Clone)]
pub(crate) struct Enrolment {
    pub(crate) ceremony: CeremonyId,
    pub(crate) account: Username,
    pub(crate) grant: SpentGrant,
    pub(crate) nonce: Nonce,
    pub(crate) algorithm: KeyAlgorithm,
    pub(crate) public_key: Vec<u8>,
    pub(crate) wrapped_key: zeroize::Zeroizing<Vec<u8>>,
}

/// The signer's consent (I2). Only a right PIN makes one, and signing uses it up.
pub(crate) struct Approval {
    pub(crate) _checked: RightPin,
    pub(crate) intent: Intent,
    pub(crate) ends: Timestamp,
    /// As the PIN check left it. Its key is wrapped.
    pub(crate) record: Record,
}

/// What the charter says, ready for use.
pub struct Trust {
    pub(crate) charter: Charter,
    pub(crate) hosting: Hosting,
    pub(crate) requires_passkey: bool,
    /// Its key, and any next one.
    pub(crate) kyc: [Option<Blob>; 2],
    pub(crate) issuers: Vec<Certificate>,
    /// The keys of the CAs and the RAs.
    pub(crate) revokers: Vec<Vec<u8>>,
    /// The key that signers are given, and every key that one may have been given.
    pub(crate) encryption_key: Signed<TransportKey>,
    pub(crate) transport_keys: Vec<TransportKey>,
}
