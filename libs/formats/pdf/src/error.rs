//! Why a PDF is refused.

/// Why a PDF cannot be prepared, or a signature embedded.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// It has no PDF header.
    #[error("it is not a PDF: there is no %PDF- in its first 1,024 bytes")]
    NotPdf,
    /// Its structure is broken.
    #[error("the PDF is damaged: {0}. Get a fresh copy, or have a PDF program save it anew")]
    Damaged(String),
    /// It has a password, and none was given.
    #[error("the PDF is encrypted, and needs its password")]
    Encrypted,
    /// The password is neither its user's nor its owner's.
    #[error("the password does not open the PDF")]
    WrongPassword,
    /// An earlier signature, or the file's own permissions, forbid this one.
    #[error("{0}")]
    Forbidden(String),
    /// It passes a limit, or uses something that is not supported.
    #[error("{0}")]
    Unsupported(String),
    /// The options are wrong, or do not suit this file.
    #[error("{0}")]
    Options(String),
    /// It is not waiting for a signature, or already is.
    #[error("{0}")]
    Stage(String),
    /// What was given is not a valid signature of this file.
    #[error("{0}")]
    Signature(String),
    /// The signature is larger than the room that was kept for it.
    #[error(
        "the signature has {needed} bytes, and does not fit in the {reserved} that were reserved. Prepare the file with a larger reserve, and have it signed again"
    )]
    #[non_exhaustive]
    NoRoom {
        /// In bytes.
        needed: usize,
        /// In bytes.
        reserved: usize,
    },
}

pub(crate) type Result<T, E = Error> = std::result::Result<T, E>;

pub(crate) fn damaged(cause: impl Into<String>) -> Error {
    Error::Damaged(cause.into())
}

pub(crate) fn wrong(cause: impl Into<String>) -> Error {
    Error::Options(cause.into())
}

pub(crate) fn unsupported(cause: impl Into<String>) -> Error {
    Error::Unsupported(cause.into())
}
