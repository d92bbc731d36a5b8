//! Asks OCSP responders, CRL servers and TSAs. `muhar_validation` verifies what they answer.

mod checker;
mod fetch;
mod responders;
mod stamper;

pub use checker::{Checker, Evidence, Failure};
pub use stamper::Stamper;
pub(crate) use stamper::Tsa;
