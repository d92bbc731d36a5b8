//! A PKCS#11 token behind a pool of long-lived sessions.

mod device;
mod escrow;
mod inspection;
mod log_keys;
mod master_keys;
mod pool;
mod sealing;
mod settings;
mod subscriber_keys;

use cryptoki::error::{Error as Cryptoki, RvError};
pub use device::Device;
pub use escrow::{KeyRecord, RecoveryKey};
pub use inspection::Trial;
pub use log_keys::NoteKey;
pub use master_keys::{KeyKind, KeyName};
use muhar_protocol::api::{Code, Refusal};
pub use pool::Token;
pub use sealing::key_version;
pub use settings::Settings;
pub use subscriber_keys::SubscriberKey;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{}", describe(.0))]
    Device(Cryptoki),
    #[error(
        "the token has no key labelled {0}; the ceremony makes it, and `restore` brings it back"
    )]
    NoKey(KeyName),
    #[error("the token has more than one key labelled {0}")]
    DuplicateKey(KeyName),
    #[error("the token's key {0} is not the one that the charter describes")]
    WrongKey(KeyName),
    #[error("the token returned a malformed key or signature")]
    Malformed,
    #[error("the token's queue is full, or it did not answer in time")]
    Busy,
    /// The device works, and the value is not one that it sealed in this context.
    #[error("a sealed value was altered or moved")]
    Tampered,
}

impl From<Cryptoki> for Error {
    fn from(error: Cryptoki) -> Self {
        Self::Device(error)
    }
}

/// The operator's log gets the cause, and the caller only the fact.
impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        tracing::error!("HSM: {error}");
        muhar_metrics::hsm_error();
        match error {
            Error::Tampered => Code::Tampered.because(error),
            _ => Code::Unavailable.because("the HSM is unavailable"),
        }
    }
}

/// The function, its return value, and what that usually means here.
fn describe(error: &Cryptoki) -> String {
    use RvError::*;
    let Cryptoki::Pkcs11(value, function) = error else {
        return error.to_string();
    };
    let meaning = match value {
        MechanismInvalid | MechanismParamInvalid => {
            "the token lacks a mechanism; `muhar doctor` says which"
        }
        TemplateInconsistent
        | TemplateIncomplete
        | AttributeValueInvalid
        | AttributeTypeInvalid
        | AttributeReadOnly
        | KeyFunctionNotPermitted
        | KeyUnextractable
        | KeyNotWrappable
        | ActionProhibited => "the token's policy forbids this use of a key; run `muhar doctor`",
        TokenNotPresent | DeviceRemoved | TokenNotRecognized => {
            "the token is gone; check the HSM and the way to it"
        }
        SessionHandleInvalid | SessionClosed | UserNotLoggedIn | CryptokiNotInitialized => {
            "the HSM has dropped the session"
        }
        ObjectHandleInvalid
        | KeyHandleInvalid
        | WrappingKeyHandleInvalid
        | UnwrappingKeyHandleInvalid => "the HSM has forgotten a key's handle",
        SessionCount => "the token allows fewer sessions; lower token.sessions",
        DeviceMemory | HostMemory => "the HSM or its module is out of memory",
        PinLocked | PinExpired => "the HSM's security officer must reset the token's PIN",
        _ => "see the HSM's own log",
    };
    format!("C_{function:?} returned {value:?}: {meaning}")
}
