//! Checks exported audit logs and receipts, offline. `docs/audit.md` gives the formats and the rules.

mod ahead;
mod document;
mod receipt;
mod record;
mod report;
mod rules;
mod search;
mod verdict;
mod verify;

pub use document::{SignedPdf, find_document};
pub use muhar_audit::Progress;
pub use muhar_audit::export::{Checkpoint, Keys};
pub use receipt::verify_receipt;
pub use record::{Period, Record};
pub use report::Report;
pub use search::{Filter, Format, search};
pub use verdict::Verdict;
pub use verify::verify;
