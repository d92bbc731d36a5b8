//! SQLite or PostgreSQL behind one set of queries, with grouped commits.
//!
//! Queries use `$n` placeholders and the types `BIGINT`, `TEXT` and `BYTEA`, which both accept. No
//! column is nullable.

mod backend;
mod batches;
mod error;
mod keyed_locks;
mod postgres;
mod row;
mod schema;
mod settings;
mod snapshot;
mod sqlite;
mod statement;
mod store;
mod writer;

pub use batches::Piece;
pub use error::Error;
pub use keyed_locks::KeyedLocks;
pub use row::{Column, Row};
pub use schema::Schema;
pub use settings::Settings;
pub use statement::{Statement, Value, sql};
pub use store::Store;

/// For a connection, or for another process's write lock.
const PATIENCE: std::time::Duration = std::time::Duration::from_secs(5);
