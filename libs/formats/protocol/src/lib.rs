//! What Muhar's parts say to each other. `docs/protocol.md` gives the exact bytes.
//!
//! What the SAM's core needs of it is in `muhar-portable`, and is offered here too.

pub mod api;
mod errand;
mod login;
mod pending;
mod revocation_code;
#[cfg(test)]
mod vectors;

pub use errand::{DataKey, Errand};
pub use login::{AccessToken, CONSENT, KycLogin, NewKycPin, Otp, SecondFactor, to_be_signed};
use muhar_pki::PublicKey;
pub use muhar_portable::*;
pub use pending::Pending;
pub use revocation_code::RevocationCode;

/// What `muhar signer --trust` pins: the identity keys, which outlive the transport keys they sign.
pub fn trust_fingerprint(sam: &PublicKey, kyc: &PublicKey) -> Digest {
    hash_fields(&[b"muhar/1 trust", &sam.to_der(), &kyc.to_der()])
}
