//! CRLs (RFC 5280), OCSP (RFC 6960) and timestamps (RFC 3161): made and verified.
//!
//! The verifying side takes nothing on trust from the server that answered, and works with any that
//! follows the RFCs and signs with RSA PKCS#1 v1.5 or ECDSA over SHA-2.

mod chain;
pub mod crl;
pub mod crl_writer;
pub mod ocsp;
mod signed;
pub mod timestamp;

pub use chain::{Anchors, MAX_LENGTH, is_root, may_issue, may_sign_crls, may_sign_documents};
use jiff::{SignedDuration, Timestamp};
pub use signed::Draft;
pub use x509_cert::ext::pkix::CrlReason;

/// How far another server's clock may be from ours.
const CLOCK_TOLERANCE: SignedDuration = SignedDuration::from_mins(5);
const MAX_URLS: usize = 2;

/// Since when, and why, a certificate is revoked.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct Revocation {
    pub time: Timestamp,
    pub reason: CrlReason,
}

impl Revocation {
    /// RFC 5280, 5.3.1: "unspecified" is said by leaving the reason out.
    fn stated_reason(&self) -> Option<CrlReason> {
        Some(self.reason).filter(|reason| *reason != CrlReason::Unspecified)
    }
}

/// Whether a CRL or an OCSP response with these dates is late enough to clear a certificate at that time.
pub fn speaks_for(this_update: Timestamp, next_update: Option<Timestamp>, time: Timestamp) -> bool {
    next_update.map_or(time - CLOCK_TOLERANCE < this_update, |next| time < next)
}

/// The first few web addresses. LDAP ones are passed over.
fn usable(urls: impl Iterator<Item = String>) -> Vec<String> {
    let is_web = |url: &String| url.starts_with("http://") || url.starts_with("https://");
    urls.filter(is_web).take(MAX_URLS).collect()
}
