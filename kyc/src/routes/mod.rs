//! What the service answers: the link, the officers' console and other ESPs.

pub(crate) mod access;
pub(crate) mod console;
pub(crate) mod errand;
pub(crate) mod link;
pub(crate) mod listener;
