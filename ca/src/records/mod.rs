//! What the CA stores.

pub(crate) mod register;
pub(crate) mod requests;
pub(crate) mod rows;
pub(crate) mod schema;
pub(crate) mod statuses;
pub(crate) mod untold;
