//! A log's archive, in a folder or an S3 bucket. `docs/archive.md` gives its layout.
//!
//! The archive is not trusted. An object's name holds the log's root before and after its entries, so
//! whoever has the name can tell whether the object is the right one.

mod archive;
mod archiving;
mod checking;
mod name;
mod object;
mod s3;
mod sources;

pub use archive::Archive;
pub use archiving::Archived;
pub use checking::Checked;
pub use sources::{Alone, WithArchive};
