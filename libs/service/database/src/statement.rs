//! Statements with their values.

use jiff::Timestamp;
use muhar_protocol::{
    AspId, CeremonyId, CertificateId, Digest, GrantId, KeyId, OrderId, ResCode, TxnId, Username,
};

use crate::Error;

/// The statements of several callers, each of whom gets an outcome of their own.
pub(crate) type Group = Vec<Vec<Statement>>;
pub(crate) type Outcomes = Vec<Result<(), Error>>;

/// Starts a statement. The text is a constant, so users' text can only ever be a value.
pub fn sql(text: &'static str) -> Statement {
    Statement {
        text,
        values: Vec::new(),
        kind: Kind::Plain,
    }
}

#[derive(Clone)]
pub struct Statement {
    pub(crate) text: &'static str,
    pub(crate) values: Vec<Value>,
    kind: Kind,
}

#[derive(Clone, Copy, Eq, PartialEq)]
enum Kind {
    Plain,
    Guarded,
    Deferred,
}

impl Statement {
    /// Supplies the next `$n`.
    pub fn bind(mut self, value: impl Into<Value>) -> Self {
        self.values.push(value.into());
        self
    }

    /// Makes the whole commit fail with [`Error::Conflict`] unless this changes, or finds, exactly one row.
    pub fn guarded(mut self) -> Self {
        self.kind = Kind::Guarded;
        self
    }

    /// For an `INSERT INTO table VALUES ($1, …)` whose row nothing else in the commit needs. PostgreSQL
    /// gets all such rows of a table last, in one round trip. Only these may go into a partitioned table.
    pub fn deferred(mut self) -> Self {
        self.kind = Kind::Deferred;
        self
    }

    /// Its table, if it is deferred.
    pub(crate) fn deferred_into(&self) -> Option<&'static str> {
        let (start, _) = self.text.split_once(" VALUES ")?;
        let table = start.strip_prefix("INSERT INTO ");
        table.filter(|_| self.kind == Kind::Deferred)
    }

    pub(crate) fn check(&self, rows_changed: u64) -> Result<(), Error> {
        (self.kind != Kind::Guarded || rows_changed == 1)
            .then_some(())
            .ok_or(Error::Conflict)
    }
}

#[derive(Clone)]
pub enum Value {
    Integer(i64),
    Text(String),
    Bytes(Vec<u8>),
}

impl Value {
    pub(crate) fn as_integer(&self) -> Option<i64> {
        match self {
            Self::Integer(number) => Some(*number),
            _ => None,
        }
    }

    pub(crate) fn as_text(&self) -> Option<&str> {
        match self {
            Self::Text(text) => Some(text),
            _ => None,
        }
    }

    pub(crate) fn as_bytes(&self) -> Option<&[u8]> {
        match self {
            Self::Bytes(bytes) => Some(bytes),
            Self::Text(text) => Some(text.as_bytes()),
            Self::Integer(_) => None,
        }
    }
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

stored_as_text!(&str, String, &AspId, &TxnId, &Username, Digest);
stored_as_text!(CeremonyId, CertificateId, GrantId, KeyId, OrderId, ResCode);
