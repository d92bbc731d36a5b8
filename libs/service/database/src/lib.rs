//! SQLite or PostgreSQL behind one set of queries, with grouped commits.
//!
//! Queries use `$n` placeholders and the types `BIGINT`, `TEXT` and `BYTEA`, which both accept. No
//! column is nullable.

mod backend;
mod batches;
mod error;
mod postgres;
mod row;
mod schema;
mod settings;
mod snapshot;
mod sqlite;
mod statement;
mod store;
mod keyed_locks;
mod writer;

pub use batches::Piece;
pub use error::Error;
pub use row::{Column, Row};
pub use schema::Schema;
pub use settings::Settings;
pub use statement::{Statement, Value, sql};
pub use store::Store;
pub use keyed_locks::Turns;

/// For a connection, or for another process's write lock.
const PATIENCE: std::time::Duration = std::time::Duration::from_secs(5);
