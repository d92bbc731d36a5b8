//! The certifying authority: certifies keys that a SAM attested (Remote 5.3).
//!
//! Each layer uses only those below it:
//!
//! - commands and set-up: `serve`, `operator`, `service`, `catch_up`, `settings`
//! - routes: `public`
//! - flows: `issuing`, `publishing`
//! - records and rules: `schema`, `register`, `statuses`, `profile`, `keys`

mod catch_up;
mod issuing;
mod keys;
mod operator;
mod profile;
mod public;
mod publishing;
mod register;
mod schema;
mod serve;
mod service;
mod settings;
mod statuses;

pub use operator::{list, revoke, revoke_at};
pub use register::Listing;
pub use serve::serve;
pub use settings::Settings;
