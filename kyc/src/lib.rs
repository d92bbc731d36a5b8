//! The KYC service: opens accounts, authenticates their holders and signs grants (Remote 5.1 and
//! 5.2; eSign 3.3, 4).

mod access;
mod account;
mod attempts;
mod catch_up;
mod codes;
mod console;
mod errands;
mod factors;
mod identifiers;
mod import;
mod judge;
mod listing;
mod login;
mod messages;
mod news;
mod opening;
mod operator;
mod passkey;
mod private;
mod purging;
mod revocation_codes;
mod service;
mod setup;
mod telling;
mod typed_code;
mod upstream;
mod used_codes;
mod vault;

pub use console::officers::{Appointment, add_officer, list_officers, remove_officer};
pub use import::{Imported, import};
pub use operator::{Welcome, add_accounts, clear_pin, close, recover, unlock};
pub use setup::{Settings, serve};
pub use used_codes::UsedCodes;
