//! Opening an account, or changing its KYC data (eSign 3.3, 4.2).

pub(crate) mod applying;
pub(crate) mod bank;
pub(crate) mod confirming;
pub(crate) mod decision;
pub(crate) mod describing;
mod eligibility;
pub(crate) mod sources;
