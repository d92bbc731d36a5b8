//! The KYC service: opens accounts, authenticates their holders and signs grants (Remote 5.1 and
//! 5.2; eSign 3.3, 4).
//!
//! Each layer uses only those listed before it.
//!
//! - `rules`: what is valid, with no database or network.
//! - `records`: what the database and the token hold.
//! - `gateways`: the outside systems that are called: SMS, mail, the PAN check, another provider.
//! - `flows`: what the service does. Each is handed the parts that it uses.
//! - `routes`: the link's operations, the officers' console, and the listener for other ESPs.
//! - `setup`: the settings, and the one place where the service is put together.
//! - `commands`: what an operator runs.

mod commands;
mod flows;
mod gateways;
mod records;
mod routes;
mod rules;
mod setup;

pub use commands::accounts::{Welcome, add_accounts, clear_pin, close, recover, unlock};
pub use commands::import::{Imported, import};
pub use commands::officers::{Appointment, add_officer, list_officers, remove_officer};
pub use records::used_codes::UsedCodes;
pub use setup::serving::serve;
pub use setup::settings::Settings;
