//! The formats that the SAM's core shares with the rest of Muhar. `docs/protocol.md` gives the bytes.
//!
//! It has no standard library. Other programs use it through `muhar-protocol`, `muhar-audit` and
//! `muhar-custody`.

#![cfg_attr(not(test), no_std)]

extern crate alloc;

pub mod api;
mod call;
mod credentials;
mod crypto;
pub mod custody;
mod entry;
mod envelope;
mod expiring;
mod fields;
mod ids;
mod intent;
mod key_schedule;
mod passkey;
mod pin;
mod refusal;
#[cfg(feature = "std")]
mod software;
mod standing;
mod statement;

pub use call::Call;
pub use credentials::{BindingSecret, KeyAction, KeyRequest, NewPin, PinProof};
pub use crypto::{Crypto, Secret};
pub use entry::{Entry, Event, Outcome};
pub use envelope::{Credential, Envelope, Sealable, Sender};
pub use expiring::Expiring;
pub use fields::{from_json, hash_fields, join, mac_fields, pack, parse, unpack};
pub use ids::{
    AspId, Blob, CeremonyId, CertificateId, Digest, DocHash, GrantId, KeyId, Nonce, OfficerName,
    OrderId, ResCode, SessionToken, TxnId, Username,
};
#[doc(hidden)]
pub use ids::{deserialize_text, from_hex, is_same_secret, serialize_secret};
pub use intent::{Document, Intent, MAX_DOCUMENTS, SignatureType};
pub use key_schedule::{SharedSecret, Suite};
pub use passkey::{Assertion, Passkey, PasskeyPart, WithPasskey};
pub use pin::{Pin, Proof, Verifier, WeakPin};
use serde::{Deserialize, Serialize};
#[cfg(feature = "std")]
pub use software::{Chain, PinHash, SealedSeed, Software};
pub use standing::{Reason, Standing};
pub use statement::{
    CaRevocation, EnrolmentReceipt, Factor, Grant, KeyAttestation, KeyNotice, Purpose, RequestDone,
    Service, Signed, Statement, Succession, TransportKey, Unsigned,
};
use strum::{EnumString, IntoStaticStr};

/// Where the keys are kept, which decides who checks the second factor (Remote 3.1).
#[derive(Clone, Copy, Debug, Deserialize, EnumString, Eq, IntoStaticStr, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
#[strum(serialize_all = "lowercase", parse_err_ty = Invalid, parse_err_fn = unknown_hosting)]
pub enum Hosting {
    /// At the CA: each signature needs the account's second factor.
    Ca,
    /// At a trusted third party: the ASP has checked the second factor.
    Ttp,
}

impl Hosting {
    pub fn as_str(self) -> &'static str {
        self.into()
    }
}

fn unknown_hosting(_: &str) -> Invalid {
    Invalid("the hosting mode is ca or ttp")
}

/// A value that breaks its type's rule. The message states the rule and never repeats the value.
#[derive(Clone, Copy, Debug, Eq, PartialEq, thiserror::Error)]
#[error("{0}")]
pub struct Invalid(pub &'static str);
