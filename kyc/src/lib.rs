//! The KYC service: opens accounts, authenticates their holders and signs grants (Remote 5.1 and
//! 5.2; eSign 3.3, 4).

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
