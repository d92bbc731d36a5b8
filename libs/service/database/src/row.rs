//! What a query gives back, the same from either database.

use std::str::FromStr;
use std::sync::Arc;

use jiff::Timestamp;

use crate::{Error, Value};

pub struct Row {
    pub(crate) columns: Arc<[String]>,
    pub(crate) values: Vec<Value>,
}

/// `i64`, `String` or `Vec<u8>`.
pub trait Column: Sized {
    fn read(value: &Value) -> Option<Self>;
}

impl Row {
    pub fn get<T: Column>(&self, column: &str) -> Result<T, Error> {
        let place = self.columns.iter().position(|name| name == column);
        place
            .and_then(|at| T::read(&self.values[at]))
            .ok_or_else(|| Error::malformed(column))
    }

    pub fn parse<T: FromStr>(&self, column: &str) -> Result<T, Error> {
        self.decode(column, |text: String| text.parse())
    }

    pub fn time(&self, column: &str) -> Result<Timestamp, Error> {
        self.decode(column, Timestamp::from_second)
    }

    /// Reads a column through a conversion that can fail.
    pub fn decode<T: Column, U, E>(
        &self,
        column: &str,
        convert: impl FnOnce(T) -> Result<U, E>,
    ) -> Result<U, Error> {
        convert(self.get(column)?).map_err(|_| Error::malformed(column))
    }
}

impl Column for i64 {
    fn read(value: &Value) -> Option<Self> {
        value.as_integer()
    }
}

impl Column for String {
    fn read(value: &Value) -> Option<Self> {
        value.as_text().map(Into::into)
    }
}

impl Column for Vec<u8> {
    fn read(value: &Value) -> Option<Self> {
        value.as_bytes().map(Into::into)
    }
}
