//! Statements with their values, and the rows that come back.

use std::str::FromStr;

use jiff::Timestamp;
use muhar_protocol::{
    AspId, CeremonyId, CertificateId, Digest, GrantId, KeyId, OrderId, ResCode, TxnId, Username,
};
use sqlx::postgres::PgRow;
use sqlx::sqlite::SqliteRow;
use sqlx::{Decode, Postgres, Row as _, Sqlite, Type};

use crate::Error;

/// Starts a statement. The text is a constant, so users' text can only ever be a value.
pub fn sql(text: &'static str) -> Statement {
    Statement {
        text,
        values: Vec::new(),
        guarded: false,
    }
}

#[derive(Clone)]
pub struct Statement {
    pub(crate) text: &'static str,
    pub(crate) values: Vec<Value>,
    pub(crate) guarded: bool,
}

impl Statement {
    /// Supplies the next `$n`.
    pub fn bind(mut self, value: impl Into<Value>) -> Self {
        self.values.push(value.into());
        self
    }

    /// Makes the whole commit fail with [`Error::Conflict`] unless this changes exactly one row.
    pub fn guarded(mut self) -> Self {
        self.guarded = true;
        self
    }
}

#[derive(Clone)]
pub enum Value {
    Integer(i64),
    Text(String),
    Bytes(Vec<u8>),
}

impl From<i64> for Value {
    fn from(value: i64) -> Self {
        Self::Integer(value)
    }
}

impl From<u32> for Value {
    fn from(value: u32) -> Self {
        Self::Integer(value.into())
    }
}

/// Unix seconds.
impl From<Timestamp> for Value {
    fn from(value: Timestamp) -> Self {
        Self::Integer(value.as_second())
    }
}

impl From<&[u8]> for Value {
    fn from(value: &[u8]) -> Self {
        Self::Bytes(value.to_vec())
    }
}

macro_rules! stored_as_text {
    ($($type:ty),*) => {$(
        impl From<$type> for Value {
            fn from(value: $type) -> Self {
                Self::Text(value.to_string())
            }
        }
    )*};
}

stored_as_text!(&str, String, &AspId, &TxnId, &Username);
stored_as_text!(
    CeremonyId,
    CertificateId,
    Digest,
    GrantId,
    KeyId,
    OrderId,
    ResCode
);

pub struct Row(pub(crate) AnyRow);

pub(crate) enum AnyRow {
    Sqlite(SqliteRow),
    Postgres(PgRow),
}

impl Row {
    /// Reads a column as `i64`, `String` or `Vec<u8>`.
    pub fn get<T>(&self, column: &str) -> Result<T, Error>
    where
        T: for<'r> Decode<'r, Sqlite> + Type<Sqlite>,
        T: for<'r> Decode<'r, Postgres> + Type<Postgres>,
    {
        Ok(match &self.0 {
            AnyRow::Sqlite(row) => row.try_get(column)?,
            AnyRow::Postgres(row) => row.try_get(column)?,
        })
    }

    pub(crate) fn values(&self) -> Result<Vec<Value>, Error> {
        macro_rules! read {
            ($row:expr) => {
                (0..$row.len())
                    .map(|at| {
                        let integer = $row.try_get(at).map(Value::Integer);
                        let text = integer.or_else(|_| $row.try_get(at).map(Value::Text));
                        Ok(text.or_else(|_| $row.try_get(at).map(Value::Bytes))?)
                    })
                    .collect()
            };
        }
        match &self.0 {
            AnyRow::Sqlite(row) => read!(row),
            AnyRow::Postgres(row) => read!(row),
        }
    }

    pub fn parse<T: FromStr>(&self, column: &str) -> Result<T, Error> {
        self.decode(column, |text: String| text.parse())
    }

    pub fn time(&self, column: &str) -> Result<Timestamp, Error> {
        self.decode(column, Timestamp::from_second)
    }

    /// Reads a column through a conversion that can fail.
    pub fn decode<T, U, E>(
        &self,
        column: &str,
        convert: impl FnOnce(T) -> Result<U, E>,
    ) -> Result<U, Error>
    where
        T: for<'r> Decode<'r, Sqlite> + Type<Sqlite>,
        T: for<'r> Decode<'r, Postgres> + Type<Postgres>,
    {
        let malformed = |_| Error::Database(format!("column `{column}` holds a malformed value"));
        convert(self.get(column)?).map_err(malformed)
    }
}
