//! What Muhar's parts say to each other. `docs/protocol.md` gives the exact bytes.

pub mod api;
mod credentials;
mod envelope;
mod errand;
mod fields;
mod ids;
mod intent;
mod login;
mod pending;
mod pin;
mod refusal;
mod revocation_code;
mod standing;
mod statement;
#[cfg(test)]
mod vectors;

pub use credentials::{BindingSecret, KeyAction, KeyRequest, NewKycPin, NewPin, Otp, PinProof};
pub use envelope::{Credential, Envelope, Sender, SharedSecret};
pub use errand::{DataKey, Errand};
pub use fields::{hash_fields, mac_fields, pack, unpack};
pub use ids::{
    AspId, Blob, CeremonyId, CertificateId, Digest, DocHash, GrantId, KeyId, Nonce, OfficerName,
    OrderId, ResCode, SessionToken, TxnId, Username,
};
pub use intent::{Document, Intent, MAX_DOCUMENTS, SignatureType};
pub use login::{AccessToken, Assertion, CONSENT, KycLogin, SecondFactor, to_be_signed};
pub use pending::Pending;
pub use pin::{Pin, PinHash, Proof, Verifier, WeakPin};
pub use revocation_code::RevocationCode;
pub use standing::{Reason, Standing};
pub use statement::{
    EnrolmentReceipt, Factor, Grant, KeyAttestation, KeyNotice, Purpose, RequestDone, Service,
    Signed, Statement, TransportKey, Unsigned, trust_fingerprint,
};

/// Where the keys are kept, which decides who checks the second factor (Remote 3.1).
#[derive(Clone, Copy, Debug, Eq, PartialEq, serde::Deserialize, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Hosting {
    /// At the CA: each signature needs the account's second factor.
    Ca,
    /// At a trusted third party: the ASP has checked the second factor.
    Ttp,
}

impl Hosting {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Ca => "ca",
            Self::Ttp => "ttp",
        }
    }
}

impl std::str::FromStr for Hosting {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let found = [Self::Ca, Self::Ttp]
            .into_iter()
            .find(|known| known.as_str() == text);
        found.ok_or(Invalid("the hosting mode is ca or ttp"))
    }
}

/// A value that breaks its type's rule. The message states the rule and never repeats the value.
#[derive(Clone, Copy, Debug, Eq, PartialEq, thiserror::Error)]
#[error("{0}")]
pub struct Invalid(&'static str);
