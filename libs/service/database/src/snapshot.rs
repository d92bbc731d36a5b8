//! A whole database as a stream of rows, which either kind of database can read back.

use anyhow::{Context, Result, bail, ensure};

use crate::backend::Backend;
use crate::{Schema, Statement, Store, Value};

/// In one `INSERT`. Both databases allow some 32,000 values.
const ROWS_AT_ONCE: usize = 200;

pub enum Piece {
    /// The rows that follow are this table's.
    Table(String),
    Row(Vec<Value>),
}

impl Store {
    /// Every row as it stood at one moment. Writers go on meanwhile.
    pub async fn snapshot(
        &self,
        schema: &Schema,
        take: impl FnMut(Piece) -> Result<()>,
    ) -> Result<()> {
        let tables = schema.tables(schema.migrations.len());
        match &self.backend {
            Backend::Sqlite(database) => database.read_tables(&tables, take),
            Backend::Postgres(database) => database.read_tables(&tables, take).await,
        }
    }

    /// Fills a blank database from a snapshot of that version. After an error it is still blank.
    pub async fn load(
        &self,
        schema: &Schema,
        version: usize,
        next: impl FnMut() -> Result<Option<Piece>>,
    ) -> Result<()> {
        let known = schema.migrations.len();
        ensure!(
            version <= known,
            "its tables have version {version}, and this release reads up to {known}"
        );
        let batches = Batches {
            creation: schema.creation(version).collect::<Vec<_>>().into_iter(),
            next,
            tables: schema.tables(version),
            table: None,
            held: None,
        };
        match &self.backend {
            Backend::Sqlite(database) => database.write_tables(batches),
            Backend::Postgres(database) => database.write_tables(batches).await,
        }
    }
}

/// Turns pieces into statements. A table's name is taken from the schema, never from the input.
pub(crate) struct Batches<F> {
    creation: std::vec::IntoIter<Statement>,
    next: F,
    tables: Vec<&'static str>,
    table: Option<&'static str>,
    held: Option<Piece>,
}

impl<F: FnMut() -> Result<Option<Piece>>> Batches<F> {
    pub(crate) fn next(&mut self) -> Result<Option<(String, Vec<Value>)>> {
        if let Some(statement) = self.creation.next() {
            return Ok(Some((statement.text.into(), statement.values)));
        }
        let (mut rows, mut values) = (Vec::new(), Vec::new());
        while rows.len() < ROWS_AT_ONCE {
            let piece = match self.held.take() {
                None => (self.next)()?,
                held => held,
            };
            match piece {
                Some(Piece::Row(row)) => {
                    let places: Vec<_> = (1..=row.len())
                        .map(|at| format!("${}", values.len() + at))
                        .collect();
                    rows.push(format!("({})", places.join(",")));
                    values.extend(row);
                }
                Some(Piece::Table(name)) if rows.is_empty() => {
                    let Some(&table) = self.tables.iter().find(|known| **known == name) else {
                        bail!("this service has no table {name:?}");
                    };
                    self.table = Some(table);
                    // A migration may have put rows there.
                    return Ok(Some((format!("DELETE FROM {table}"), values)));
                }
                None if rows.is_empty() => return Ok(None),
                other => {
                    self.held = other;
                    break;
                }
            }
        }
        let table = self.table.context("a row comes before any table")?;
        Ok(Some((
            format!("INSERT INTO {table} VALUES {}", rows.join(",")),
            values,
        )))
    }
}
