//! The settings, and the service that they make.

pub(crate) mod lifecycle;
pub(crate) mod service;
