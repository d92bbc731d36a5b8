//! A registration authority's side of CMP (RFC 4210, as RFC 9483 profiles it), protected by signatures.
//!
//! The structures are declared here because `cmpv2` and `crmf` 0.2 misread a refusal's failure bits,
//! and write a template's validity in another form than RFC 4211's.

mod answer;
mod body;
mod request;
mod wire;

pub use answer::{Content, Refusal};
pub use body::Body;
pub use request::{Answer, Request, Transaction};

pub const MEDIA_TYPE: &str = "application/pkixcmp";
