//! A signer's side of enrolment, signing and the portal, through a KMS that is not trusted.
//!
//! Connect to a [`Kms`], check its fingerprint, and open a [`Session`]. Nothing here asks or prints.

mod account;
mod documents;
mod enrolment;
mod kms;
mod portal;
mod session;
mod signing;

pub use account::{Account, revocation_code};
pub use documents::{Check, MAX_DOCUMENT_BYTES};
pub use enrolment::Offer;
pub use kms::{Kms, Refusal};
pub use portal::{OwnCertificate, Portal};
pub use session::{Factors, Second, Session};
pub use signing::{Signing, waiting};
