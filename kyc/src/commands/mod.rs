//! An operator's commands. They work while the service runs.

mod account_list;
pub(crate) mod accounts;
pub(crate) mod import;
pub(crate) mod officers;
