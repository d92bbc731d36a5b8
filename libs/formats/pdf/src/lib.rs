//! Prepares a PDF for a remote signature, and embeds the answer.
//!
//! [`Prepared::new`] appends an update with the stamp and an empty signature, so the file's own bytes
//! and its earlier signatures stay as they are. Have [`Prepared::hash`] signed, and give the CMS to
//! [`Prepared::embed`].
//!
//! The reader is this crate's own because it must be lazy, to suit large files; must write back what it
//! read without rounding it; and must refuse a damaged file, which the general ones repair in silence.

#![warn(missing_docs)]

mod changes;
mod document;
mod encryption;
mod error;
mod field;
mod fonts;
mod form;
mod mark;
mod object;
mod options;
mod pages;
mod prepared;
mod revision;
mod seeds;
mod shaping;
mod signature;
mod signed;
mod stamp;
mod standards;
mod store;
mod stream;
mod syntax;
mod tagging;
#[cfg(test)]
mod tests;
mod text;
mod update;
mod warning;
mod xref;

pub use encryption::Password;
pub use error::Error;
pub use mark::Mark;
pub use options::{Layout, Options, Pages, Place, Position, Size};
pub use prepared::Prepared;
pub use warning::Warning;

// For Muhar's own programs.
#[doc(hidden)]
pub use {
    changes::{Changes, Extent},
    prepared::AwaitingTimestamp,
    revision::Revision,
    signed::{Signature, Signed},
    store::Store,
};

/// The largest PDF, in bytes.
pub const MAX_BYTES: usize = 2 << 30;
