//! An auditor's offline commands, which `muhar-verify` and `muhar audit` both have.

pub mod exports;
pub mod receipts;
