//! What a token's errors mean: for the caller, for the operator and for the pool.

use std::cell::Cell;

use cryptoki::error::{Error as Cryptoki, RvError};
use muhar_custody::KeyName;
use muhar_protocol::api::{Code, Refusal};

thread_local! {
    /// Set by any error of the device, so that its worker knows of it whatever the job returns.
    pub(crate) static FAULTED: Cell<bool> = const { Cell::new(false) };
}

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
    #[error("the token is out of reach, and is being tried again")]
    Down,
    /// The device works, and the value is not one that it sealed in this context.
    #[error("a sealed value was altered or moved")]
    Tampered,
}

impl From<Cryptoki> for Error {
    fn from(error: Cryptoki) -> Self {
        if !is_policy(&error) {
            FAULTED.set(true);
        }
        Self::Device(error)
    }
}

/// The operator's log gets the cause, and the caller only the fact.
impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        // The outage itself is logged once, and not for each request.
        if !matches!(error, Error::Down) {
            tracing::error!("HSM: {error}");
        }
        crate::metrics::ERRORS.inc();
        match error {
            Error::Tampered => Code::Tampered.because(error),
            _ => Code::Unavailable.because("the HSM is unavailable"),
        }
    }
}

/// Whether a working device said no, so that a new session would change nothing.
pub(crate) fn is_policy(error: &Cryptoki) -> bool {
    use RvError::*;
    matches!(
        error,
        Cryptoki::Pkcs11(
            MechanismInvalid
                | MechanismParamInvalid
                | TemplateInconsistent
                | TemplateIncomplete
                | AttributeValueInvalid
                | AttributeTypeInvalid
                | AttributeReadOnly
                | KeyFunctionNotPermitted
                | KeyUnextractable
                | KeyNotWrappable
                | ActionProhibited,
            _
        )
    )
}

/// What devices answer to a ciphertext that was altered. Some have no better code than these.
pub(crate) fn may_be_bad_data(error: &Error) -> bool {
    use RvError::*;
    match error {
        Error::Device(Cryptoki::Pkcs11(value, _)) => matches!(
            value,
            EncryptedDataInvalid
                | EncryptedDataLenRange
                | WrappedKeyInvalid
                | SignatureInvalid
                | GeneralError
                | FunctionFailed
        ),
        Error::Device(_) => false,
        _ => true,
    }
}

/// The function, its return value, and what that usually means here.
pub(crate) fn describe(error: &Cryptoki) -> String {
    use RvError::*;
    let Cryptoki::Pkcs11(value, function) = error else {
        return error.to_string();
    };
    let meaning = match value {
        MechanismInvalid | MechanismParamInvalid => {
            "the token lacks a mechanism; check token.key_wrap, and run `muhar doctor`"
        }
        _ if is_policy(error) => "the token's policy forbids this use of a key; run `muhar doctor`",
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
