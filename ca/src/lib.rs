//! The certifying authority: certifies keys that a SAM attested (Remote 5.3).
//!
//! Each layer uses only those below it:
//!
//! - `commands` and `settings`
//! - `routes`
//! - `flows`
//! - `records`, and `upstream`, the client of another CA
//! - `rules`

mod commands;
mod flows;
mod records;
mod routes;
mod rules;
mod settings;
mod upstream;

pub use commands::operator::{list, revoke, revoke_at};
pub use commands::own_keys::{chains, request};
pub use commands::requests::{open_requests, settle_request};
pub use commands::serve::serve;
pub use records::register::Listing;
pub use settings::Settings;
