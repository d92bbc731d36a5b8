//! Asks OCSP responders, CRL servers and TSAs. `muhar_validation` verifies what they answer.

mod evidence;
mod fetch;
mod responders;
mod stamper;

pub use evidence::{Checker, Evidence, Failure};
pub use stamper::Stamper;
