//! Why a read or a write failed.

use muhar_protocol::api::{Code, Refusal};

#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    /// A [guarded](Statement::guarded) statement changed no row, so nothing was written.
    #[error("the row was changed by another request")]
    Conflict,
    #[error("the database failed: {0}")]
    Database(String),
    /// As after [`Error::Database`], the write may or may not be on disk.
    #[error("the audit log cannot be written, so nothing is done until it can: {0}")]
    Log(String),
}

impl Error {
    pub fn malformed(column: &str) -> Self {
        Self::Database(format!(
            "column `{column}` is missing, or holds a malformed value"
        ))
    }
}

/// The operator's log gets the cause, and the caller only the fact.
impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        tracing::error!("{error}");
        Code::Unavailable.because(match error {
            Error::Log(_) => "the audit log cannot be written",
            _ => "the database is unavailable",
        })
    }
}
