//! Every decision of the SAM. It has no standard library, thread, I/O or global state, and knows the
//! world only through a [`Platform`].
//!
//! A device has one entry point, [`execute`], and believes nothing that its host says. A SAM in a
//! single process calls [`decide`], which `execute` calls too, and vouches for the facts itself.

#![no_std]

extern crate alloc;

// Each uses only those before it.
mod state;

mod platform;
mod request;

mod decision;

pub mod device;

pub use decision::decide;
pub use decision::upkeep::Description;
pub use device::execute;
pub use platform::{Platform, keys};
pub use request::{Facts, KeyRef, Needs, Request};
pub use state::{Answer, Durable, Held, Journal, Memory, SealedRecord, Trust, Write};

type Result<T> = core::result::Result<T, muhar_portable::api::Refusal>;

fn to_json(value: &impl serde::Serialize) -> alloc::vec::Vec<u8> {
    serde_json::to_vec(value).expect("it is plain data")
}
