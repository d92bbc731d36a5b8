//! The tables, and every statement that reads or changes them.

pub(crate) mod asps;
pub(crate) mod certificates;
pub(crate) mod history;
pub(crate) mod mac_key;
pub(crate) mod news;
pub(crate) mod outbox;
mod retention;
pub(crate) mod sam_restores;
pub(crate) mod schema;
pub(crate) mod transactions;
