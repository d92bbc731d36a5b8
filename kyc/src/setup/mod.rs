//! The settings, and the service that they make.

mod lifecycle;
mod parties;
mod service;
pub(crate) mod serving;
pub(crate) mod settings;
mod standalone;
