//! What a signer asks for: enrolment, signing, the account and the portal.

pub(crate) mod accounts;
pub(crate) mod enrolment;
pub(crate) mod one_time;
pub(crate) mod portal;
mod readiness;
pub(crate) mod remote;
