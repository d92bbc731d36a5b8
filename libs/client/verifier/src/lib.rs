//! Exports audit logs, and checks them offline. `docs/audit.md` gives the formats and the rules.

mod document;
mod export;

mod receipt;
mod record;
mod report;
mod rules;
mod search;
#[cfg(test)]
mod tests;
mod verify;

pub use document::{SignedPdf, find_document};
pub use export::{Exported, export};
pub use muhar_audit::export::{Checkpoint, Keys};
pub use receipt::verify_receipt;
pub use record::{Period, Record};
pub use report::Report;
pub use search::{Filter, Format, search};
pub use verify::{Verdict, verify};

/// Told how many of how many units are done.
pub type Progress<'a> = &'a mut dyn FnMut(u64, u64);
