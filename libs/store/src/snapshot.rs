//! A whole database as a stream of rows, which either kind of database can read back.

use anyhow::{Context, Result, bail, ensure};
use futures_util::TryStreamExt;
use sqlx::AssertSqlSafe;

use crate::backend::{Backend, bound};
use crate::statement::AnyRow;
use crate::{Row, Schema, Store, Value};

/// In one `INSERT`. Both databases allow some 32,000 values.
const ROWS_AT_ONCE: usize = 200;

pub enum Piece {
    /// The rows that follow are this table's.
    Table(String),
    Row(Vec<Value>),
}

macro_rules! read_tables {
    ($transaction:expr, $wrap:expr, $tables:expr, $take:expr) => {
        for table in $tables {
            $take(Piece::Table(table.into()))?;
            let query = sqlx::query(AssertSqlSafe(format!("SELECT * FROM {table}")));
            let mut rows = query.fetch(&mut *$transaction);
            while let Some(row) = rows.try_next().await? {
                $take(Piece::Row(Row($wrap(row)).values()?))?;
            }
        }
    };
}

macro_rules! write_tables {
    ($pool:expr, $creation:expr, $batches:expr) => {{
        let mut transaction = $pool.begin().await?;
        for statement in $creation {
            bound!(statement).execute(&mut *transaction).await?;
        }
        while let Some((text, values)) = $batches.next()? {
            bound!(AssertSqlSafe(text), values)
                .execute(&mut *transaction)
                .await?;
        }
        transaction.commit().await?;
    }};
}

impl Store {
    /// Every row as it stood at one moment. Writers go on meanwhile.
    pub async fn snapshot(
        &self,
        schema: &Schema,
        mut take: impl FnMut(Piece) -> Result<()>,
    ) -> Result<()> {
        let tables = schema.tables(schema.migrations.len());
        match &self.backend {
            Backend::Sqlite(pool) => {
                let mut transaction = pool.begin().await?;
                read_tables!(transaction, AnyRow::Sqlite, tables, take);
            }
            Backend::Postgres(pool) => {
                let begin = "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY; SET LOCAL statement_timeout = 0";
                let mut transaction = pool.begin_with(begin).await?;
                read_tables!(transaction, AnyRow::Postgres, tables, take);
            }
        }
        Ok(())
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
        let mut batches = Batches {
            next,
            tables: schema.tables(version),
            table: None,
            held: None,
        };
        match &self.backend {
            Backend::Sqlite(pool) => write_tables!(pool, schema.creation(version), batches),
            Backend::Postgres(pool) => write_tables!(pool, schema.creation(version), batches),
        }
        Ok(())
    }
}

/// Turns pieces into statements. A table's name is taken from the schema, never from the input.
struct Batches<F> {
    next: F,
    tables: Vec<&'static str>,
    table: Option<&'static str>,
    held: Option<Piece>,
}

impl<F: FnMut() -> Result<Option<Piece>>> Batches<F> {
    fn next(&mut self) -> Result<Option<(String, Vec<Value>)>> {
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
