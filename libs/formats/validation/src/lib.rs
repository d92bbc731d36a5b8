//! CRLs (RFC 5280), OCSP (RFC 6960) and timestamps (RFC 3161): made, fetched and verified.
//!
//! The verifying side takes nothing on trust from the server that answered, and works with any that
//! follows the RFCs and signs with RSA PKCS#1 v1.5 or ECDSA over SHA-2.

mod chain;
pub mod crl;
mod evidence;
mod fetch;
pub mod ocsp;
mod responders;
mod signed;
mod stamper;
pub mod timestamp;

pub use chain::Anchors;
pub use evidence::{Checker, Evidence, Failure};
use jiff::{SignedDuration, Timestamp};
pub use signed::Draft;
pub use stamper::Stamper;
pub use x509_cert::ext::pkix::CrlReason;

/// How far another server's clock may be from ours.
const CLOCK_TOLERANCE: SignedDuration = SignedDuration::from_mins(5);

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
