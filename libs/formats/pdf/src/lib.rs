//! Prepares a PDF for a remote signature, and embeds the answer.
//!
//! [`Prepared::new`] appends an update with the stamp and an empty signature, so the file's own bytes
//! and its earlier signatures stay as they are. Have [`Prepared::hash`] signed, and give the CMS to
//! [`Prepared::embed`].
//!
//! The reader is this crate's own because it must be lazy, to suit large files; must write back what it
//! read without rounding it; and must refuse a damaged file, which the general ones repair in silence.

#![warn(missing_docs)]

mod document;
mod form;
mod mark;
mod object;
mod options;
mod pages;
mod prepared;
mod revision;
mod signature;
mod stamp;
mod stream;
mod syntax;
#[cfg(test)]
mod tests;
mod text;
mod update;
mod xref;

pub use mark::Mark;
pub use options::{Layout, Options, Pages, Place, Position, Size};
pub use prepared::Prepared;
#[doc(hidden)]
pub use revision::Revision;

/// The largest PDF, in bytes.
pub const MAX_BYTES: usize = 2 << 30;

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
    /// It has a password, or restrictions that need one.
    #[error(
        "the PDF is encrypted. Remove its password and restrictions first, as `qpdf --decrypt` does"
    )]
    Encrypted,
    /// An earlier signature forbids this one.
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

type Result<T, E = Error> = std::result::Result<T, E>;

fn damaged(cause: impl Into<String>) -> Error {
    Error::Damaged(cause.into())
}
