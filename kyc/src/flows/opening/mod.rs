//! Opening an account, or changing its KYC data (eSign 3.3, 4.2).

pub(crate) mod applying;
mod bank;
pub(crate) mod decision;
mod describing;
pub(crate) mod sources;
