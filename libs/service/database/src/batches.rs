//! A snapshot's pieces, and the statements that load them.

use std::collections::BTreeSet;

use anyhow::{Context, Result, bail};

use crate::{Statement, Value};

/// In one `INSERT`. Both databases allow some 32,000 values.
const ROWS_AT_ONCE: usize = 200;

pub enum Piece {
    /// The rows that follow are this table's.
    Table(String),
    Row(Vec<Value>),
}

pub(crate) struct Batch {
    pub(crate) text: String,
    pub(crate) values: Vec<Value>,
    /// If its rows are for a partitioned table: that, and their periods.
    pub(crate) periods: Option<(&'static str, BTreeSet<i64>)>,
}

/// Turns pieces into statements. A table's name is taken from the schema, never from the input.
pub(crate) struct Batches<F> {
    creation: std::vec::IntoIter<Statement>,
    next: F,
    tables: Vec<&'static str>,
    partitioned: Vec<&'static str>,
    table: Option<&'static str>,
    held: Option<Piece>,
}

impl<F: FnMut() -> Result<Option<Piece>>> Batches<F> {
    pub(crate) fn new(
        creation: Vec<Statement>,
        tables: Vec<&'static str>,
        partitioned: Vec<&'static str>,
        next: F,
    ) -> Self {
        Self {
            creation: creation.into_iter(),
            next,
            tables,
            partitioned,
            table: None,
            held: None,
        }
    }

    pub(crate) fn next(&mut self) -> Result<Option<Batch>> {
        let plain = |text, values| Batch {
            text,
            values,
            periods: None,
        };
        if let Some(statement) = self.creation.next() {
            return Ok(Some(plain(statement.text.into(), statement.values)));
        }
        let (mut rows, mut values, mut periods) = (Vec::new(), Vec::new(), BTreeSet::new());
        while rows.len() < ROWS_AT_ONCE {
            let piece = match self.held.take() {
                None => (self.next)()?,
                held => held,
            };
            match piece {
                Some(Piece::Row(row)) => {
                    let place = |at| format!("${}", values.len() + at);
                    let places: Vec<_> = (1..=row.len()).map(place).collect();
                    rows.push(format!("({})", places.join(",")));
                    periods.extend(row.last().and_then(Value::as_integer));
                    values.extend(row);
                }
                Some(Piece::Table(name)) if rows.is_empty() => {
                    let Some(&table) = self.tables.iter().find(|known| **known == name) else {
                        bail!("this service has no table {name:?}");
                    };
                    self.table = Some(table);
                    // A migration may have put rows there.
                    return Ok(Some(plain(format!("DELETE FROM {table}"), values)));
                }
                None if rows.is_empty() => return Ok(None),
                other => {
                    self.held = other;
                    break;
                }
            }
        }
        let table = self.table.context("a row comes before any table")?;
        let text = format!("INSERT INTO {table} VALUES {}", rows.join(","));
        Ok(Some(Batch {
            periods: self
                .partitioned
                .contains(&table)
                .then_some((table, periods)),
            ..plain(text, values)
        }))
    }
}
