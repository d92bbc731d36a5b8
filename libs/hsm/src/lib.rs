//! A PKCS#11 token behind a pool of long-lived sessions.

mod device;
mod log_keys;
mod master_keys;
mod pool;
mod sealing;
mod settings;
mod subscriber_keys;

use cryptoki::error::Error as Cryptoki;
pub use device::Device;
pub use log_keys::NoteKey;
pub use master_keys::{KeyKind, KeyName};
use muhar_protocol::api::{Code, Refusal};
pub use pool::Token;
pub use settings::Settings;
pub use subscriber_keys::SubscriberKey;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{}", describe(.0))]
    Device(Cryptoki),
    #[error("the token has no key labelled {0}; the service's `init` command makes it")]
    NoKey(KeyName),
    #[error("the token has more than one key labelled {0}")]
    DuplicateKey(KeyName),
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
        match error {
            Error::Tampered => Code::Tampered.because(error),
            _ => Code::Unavailable.because("the HSM is unavailable"),
        }
    }
}

/// The function and its return value, without cryptoki's paragraph from the standard.
fn describe(error: &Cryptoki) -> String {
    match error {
        Cryptoki::Pkcs11(value, function) => format!("C_{function:?} returned {value:?}"),
        other => other.to_string(),
    }
}
