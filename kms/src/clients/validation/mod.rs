//! Asks OCSP responders, CRL servers and TSAs. `muhar_validation` verifies what they answer.

mod checker;
mod evidence;
mod fetch;
mod responders;
mod stamper;

pub use checker::{Checker, Failure};
pub use evidence::Evidence;
pub use stamper::Stamper;
pub(crate) use stamper::Tsa;
