//! How a service says no.

use alloc::string::{String, ToString};

use serde::{Deserialize, Serialize};

/// Why a service did not do what it was asked.
#[derive(Clone, Debug, Deserialize, Serialize, thiserror::Error)]
#[error("{message}")]
pub struct Refusal {
    pub code: Code,
    pub message: String,
}

/// The kinds of refusal, by whose fault they are.
#[derive(Clone, Copy, Debug, Deserialize, Eq, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Code {
    // The signer's.
    /// The KYC service does not say which factor failed, or whether the account exists.
    NotAuthenticated,
    WrongPin,
    Locked,
    WeakPin,
    /// The nonce, session token or enrolment is unknown, used or out of time.
    Expired,
    UnknownKey,
    /// The certificate is out of its validity, or revoked.
    CertificateInvalid,
    /// An officer has suspended the key.
    Suspended,
    /// The key's passkey has not approved this.
    WrongPasskey,
    /// The charter requires a passkey, and the key has or would have none.
    PasskeyNeeded,

    // The caller's.
    BadRequest,
    /// The service is not set up for this.
    NotOffered,
    BadEnvelope,
    BadGrant,
    BadAttestation,
    BadCertificate,
    /// The request differs from what the signer approved.
    NotApproved,

    // The operator's.
    /// A stored row was edited, moved or put back.
    Tampered,
    /// The HSM, the database or the service cannot be used just now.
    Unavailable,
}

pub(crate) const LAST_WRONG_PIN: &str = "the PIN is wrong, and the key is now locked";

impl Refusal {
    pub fn wrong_pin(locks: bool) -> Self {
        Code::WrongPin.because(if locks {
            LAST_WRONG_PIN
        } else {
            "the PIN is wrong"
        })
    }
}

impl Code {
    pub fn because(self, message: impl ToString) -> Refusal {
        Refusal {
            code: self,
            message: message.to_string(),
        }
    }
}
