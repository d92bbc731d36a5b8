//! The certifying authority: certifies keys that a SAM attested (Remote 5.3).

mod issuing;
mod profile;
mod register;
mod setup;

pub use setup::{Settings, init, serve};
