//! The certifying authority: certifies keys that a SAM attested (Remote 5.3).

mod catch_up;
mod issuing;
mod keys;
mod operator;
mod profile;
mod public;
mod publishing;
mod register;
mod schema;
mod setup;
mod statuses;

pub use operator::{list, revoke, revoke_at};
pub use register::Listing;
pub use setup::{Settings, serve};
