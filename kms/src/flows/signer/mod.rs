//! What a signer asks for: enrolment, signing, the account and the portal.

mod accounts;
mod ceremony;
mod certifier;
mod context;
mod enrolment;
mod one_time;
mod portal;
mod readiness;
mod remote;

pub(crate) use accounts::Accounts;
pub(crate) use certifier::Certifier;
pub(crate) use context::CheckedContext;
pub(crate) use enrolment::Enrolment;
pub(crate) use one_time::OneTimeSigning;
pub(crate) use portal::Portal;
pub(crate) use remote::RemoteSigning;
