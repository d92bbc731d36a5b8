//! The KYC service: authenticates account holders and signs grants (Remote 5.1 and 5.2).

mod account;
mod application;
mod attempts;
mod login;
mod operator;
mod setup;
mod used_codes;

pub use operator::{Welcome, add_accounts, unlock};
pub use setup::{Settings, serve};
pub use used_codes::UsedCodes;
