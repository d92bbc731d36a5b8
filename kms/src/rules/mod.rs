//! What is allowed, and how a refusal is worded. Nothing here reads a table or calls a service.

pub(crate) mod admission;
pub(crate) mod choice;
pub(crate) mod intent;
pub(crate) mod limits;
pub(crate) mod problem;
pub(crate) mod sessions;
