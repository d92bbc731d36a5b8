//! Takes files on disk through an eSign request, and writes the signed ones.
//!
//! A [`Plan`] says where each result goes. It is loaded into a [`Batch`], which sends the request
//! and keeps it on disk as a [`Pending`] until the signatures are saved.

mod batch;
mod content;
mod files;
mod pending;
mod plan;
mod viewer;

pub use batch::{Batch, Saved};
pub use files::{is_pdf, open_prepared, pdf_error, prepare, read, signed_name, write_whole};
pub use pending::Pending;
pub use plan::Plan;
pub use viewer::shown;
