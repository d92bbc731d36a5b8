//! An application provider's client for the eSign Remote API, and for the one-time signatures of
//! eSign 3.3.
//!
//! [`Client::start`] asks for signatures. Send the signer to [`Client::link`]. Then [`Client::wait`],
//! or give the callback's body to [`Client::verify`]. [`pdf`] makes a PDF's hash, and embeds its
//! signature.
//!
//! ```no_run
#![doc = include_str!("../examples/sign_pdf.rs")]
//! ```

#![warn(missing_docs)]

mod client;
mod key;
mod pkcs12;
mod request;
mod transaction;

pub use client::{Client, Settings};
pub use key::Key;
pub use muhar_pdf as pdf;
pub use request::{Algorithm, Document, Request, SignatureType};
pub use transaction::{Signed, Transaction};

/// Why there is no signature.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A setting, a file or a part of the request cannot be used. Nothing was sent.
    #[error("{0}")]
    Input(String),
    /// A PKCS#12 file's password is missing or wrong.
    #[error("the PKCS#12 file's password is wrong or missing")]
    Password,
    /// The ESP cannot be reached, is overloaded, or has a passing fault. Try again.
    #[error("{0}")]
    Unavailable(String),
    /// The ESP refused this request. Any earlier transaction stands as it was.
    #[error("the ESP refused the request with {code}. {message}")]
    #[non_exhaustive]
    Refused {
        /// As in the specification.
        code: u16,
        /// What to change, if the ESP says.
        message: String,
    },
    /// The transaction is over and nothing was signed: 113 expired, 114 too many failures, 199 declined.
    #[error("nothing was signed: the transaction ended with {code}. {message}")]
    #[non_exhaustive]
    Ended {
        /// As in the specification.
        code: u16,
        /// Why, if the ESP says.
        message: String,
    },
    /// The response is malformed, or does not verify under the pinned certificate.
    #[error("the response is not the ESP's: {0}")]
    NotFromEsp(String),
    /// The ESP signed the response, but for another `txn` or `resCode`.
    #[error("the response is for another transaction")]
    OtherTransaction,
    /// The ESP signed the response, but a signature in it is missing or is not over our hash.
    #[error("document {document} has no valid signature: {cause}")]
    #[non_exhaustive]
    BadSignature {
        /// From 1.
        document: usize,
        /// What is wrong with it.
        cause: String,
    },
}

fn input(cause: impl std::fmt::Display) -> Error {
    Error::Input(format!("{cause:#}"))
}
