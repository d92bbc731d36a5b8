//! The settings, and the service that they make.

mod lifecycle;
pub(crate) mod service;
pub(crate) mod serving;
pub(crate) mod settings;
