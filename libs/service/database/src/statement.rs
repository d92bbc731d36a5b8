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
        is_guarded: false,
        is_deferred: false,
    }
}

#[derive(Clone)]
pub struct Statement {
    pub(crate) text: &'static str,
    pub(crate) values: Vec<Value>,
    pub(crate) is_guarded: bool,
    pub(crate) is_deferred: bool,
}

impl Statement {
    /// Supplies the next `$n`.
    pub fn bind(mut self, value: impl Into<Value>) -> Self {
        self.values.push(value.into());
        self
    }

    /// Makes the whole commit fail with [`Error::Conflict`] unless this changes, or finds, exactly one row.
    pub fn guarded(mut self) -> Self {
        self.is_guarded = true;
        self
    }

    /// Lets PostgreSQL take it after the commit's plain statements, in one round trip with all of the same
    /// text. Those must not depend on one another, and each must be about one row. Texts keep the order in
    /// which they first come.
    pub fn deferred(mut self) -> Self {
        self.is_deferred = true;
        self
    }

    /// That of an `INSERT`.
    pub(crate) fn table(&self) -> Option<&'static str> {
        self.text
            .strip_prefix("INSERT INTO ")?
            .split_whitespace()
            .next()
    }

    pub(crate) fn check(&self, rows_changed: u64) -> Result<(), Error> {
        (!self.is_guarded || rows_changed == 1)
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
