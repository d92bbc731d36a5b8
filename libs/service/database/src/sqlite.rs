//! SQLite, called directly.
//!
//! A read runs on its caller's thread: it goes by an index and waits for no writer, so it costs less
//! than handing it to another thread would. A commit waits for the disk, and so is handed over whole.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Result as Fallible, ensure};
use parking_lot::Mutex;
use rusqlite::config::DbConfig;
use rusqlite::types::ValueRef;
use rusqlite::{Connection, OpenFlags, TransactionBehavior};
use tokio::task::spawn_blocking;

use crate::batches::{Batches, Piece};
use crate::statement::{Group, Outcomes};
use crate::{Error, PATIENCE, Row, Statement, Value};

/// More than any service has texts.
const PREPARED: usize = 256;
/// About 32 MB. At SQLite's own 1,000 pages, the log would be folded in several times a second.
const WAL_PAGES: u32 = 8000;
/// So many are folded in by the writer itself, which lets the log start again.
const LAST_PAGES: u32 = 400;

#[derive(Clone)]
pub(crate) struct Sqlite(Arc<Connections>);

struct Connections {
    file: PathBuf,
    /// None once closed.
    writer: Mutex<Option<Connection>>,
    /// Folds the log into the main file while commits go on. None once closed.
    folder: Mutex<Option<Connection>>,
    /// The idle ones. There are never more than threads that have read at once.
    readers: Mutex<Vec<Connection>>,
}

impl Sqlite {
    pub(crate) fn open(file: &Path) -> Fallible<Self> {
        let writer = connect(file)?;
        let mode: String = writer
            .query_row("PRAGMA journal_mode = WAL", [], |row| row.get(0))
            .map_err(Error::from)?;
        ensure!(
            mode == "wal",
            "its file system cannot hold SQLite's write-ahead log"
        );
        // For a log that grows faster than `fold` can follow.
        writer
            .pragma_update(None, "wal_autocheckpoint", 2 * WAL_PAGES)
            .map_err(Error::from)?;
        Ok(Self(Arc::new(Connections {
            file: file.into(),
            writer: Mutex::new(Some(writer)),
            folder: Mutex::new(Some(connect(file)?)),
            readers: Mutex::default(),
        })))
    }

    pub(crate) async fn rows(&self, query: &Statement) -> Result<Vec<Row>, Error> {
        // So that a loop of reads gives way to other tasks.
        tokio::task::coop::consume_budget().await;
        let idle = self.0.readers.lock().pop();
        let reader = idle.map_or_else(|| connect(&self.0.file), Ok)?;
        let mut rows = Vec::new();
        each_row::<Error>(&reader, query.text, &query.values, |row| {
            rows.push(row);
            Ok(())
        })?;
        self.0.readers.lock().push(reader);
        Ok(rows)
    }

    pub(crate) async fn commit(&self, group: Group) -> Result<Outcomes, Error> {
        let database = self.clone();
        let committed = spawn_blocking(move || {
            let mut writer = database.0.writer.lock();
            let writer = writer.as_mut().ok_or_else(closed)?;
            let outcomes = commit(writer, &group)?;
            // The commit stands, and a later one will fold the log or meet the same fault.
            let _ = database.fold(writer);
            Ok(outcomes)
        });
        committed.await.map_err(|_| closed())?
    }

    /// Left to SQLite, it would hold up one commit in a few thousand for tens of milliseconds.
    fn fold(&self, writer: &Connection) -> rusqlite::Result<()> {
        const FOLD: &str = "PRAGMA wal_checkpoint(PASSIVE)";
        let mut look = writer.prepare_cached("PRAGMA wal_checkpoint(NOOP)")?;
        let (pages, folded): (u32, u32) =
            look.query_row([], |row| Ok((row.get(1)?, row.get(2)?)))?;
        if pages < WAL_PAGES || self.0.folder.is_locked() {
            return Ok(());
        }
        if pages.saturating_sub(folded) <= LAST_PAGES {
            return writer.execute_batch(FOLD);
        }
        let database = self.clone();
        spawn_blocking(move || Some(database.0.folder.try_lock()?.as_ref()?.execute_batch(FOLD)));
        Ok(())
    }

    pub(crate) async fn close(&self) {
        let database = self.clone();
        // The last connection to close folds the log into the main file.
        let _ = spawn_blocking(move || {
            database.0.readers.lock().clear();
            database.0.folder.lock().take();
            database.0.writer.lock().take();
        })
        .await;
    }

    pub(crate) fn read_tables(
        &self,
        tables: &[&str],
        mut take: impl FnMut(Piece) -> Fallible<()>,
    ) -> Fallible<()> {
        let mut reader = connect(&self.0.file)?;
        let moment = reader.transaction().map_err(Error::from)?;
        for &table in tables {
            take(Piece::Table(table.into()))?;
            each_row(&moment, &format!("SELECT * FROM {table}"), &[], |row| {
                take(Piece::Row(row.values))
            })?;
        }
        Ok(())
    }

    pub(crate) fn write_tables(
        &self,
        mut batches: Batches<impl FnMut() -> Fallible<Option<Piece>>>,
    ) -> Fallible<()> {
        let mut writer = connect(&self.0.file)?;
        let transaction = writer.transaction().map_err(Error::from)?;
        while let Some(batch) = batches.next()? {
            execute(&transaction, &batch.text, &batch.values)?;
        }
        Ok(transaction.commit().map_err(Error::from)?)
    }
}

fn connect(file: &Path) -> Result<Connection, Error> {
    let flags = OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX;
    let connection = Connection::open_with_flags(file, flags)?;
    connection.busy_timeout(PATIENCE)?;
    // Otherwise some statements are planned anew for each set of values.
    connection.set_db_config(DbConfig::SQLITE_DBCONFIG_ENABLE_QPSG, true)?;
    connection.set_prepared_statement_cache_capacity(PREPARED);
    // `secure_delete`, so that a destroyed key does not linger in a free page.
    connection.execute_batch("PRAGMA synchronous = FULL; PRAGMA foreign_keys = ON; PRAGMA secure_delete = ON; PRAGMA temp_store = MEMORY")?;
    Ok(connection)
}

fn commit(writer: &mut Connection, group: &Group) -> Result<Outcomes, Error> {
    // The write lock is taken first: SQLite does not wait when a reader must upgrade.
    let transaction = writer.transaction_with_behavior(TransactionBehavior::Immediate)?;
    let apply = |statements: &[Statement]| {
        statements.iter().try_for_each(|statement| {
            statement.check(execute(&transaction, statement.text, &statement.values)?)
        })
    };
    let mut outcomes = Vec::with_capacity(group.len());
    if let [alone] = &group[..] {
        outcomes.push(Ok(apply(alone)?));
    } else {
        for statements in group {
            execute(&transaction, "SAVEPOINT one", &[])?;
            let outcome = apply(statements);
            if outcome.is_err() {
                // This fails if SQLite has rolled everything back, and then so does the group.
                execute(&transaction, "ROLLBACK TO one", &[])?;
            }
            execute(&transaction, "RELEASE one", &[])?;
            outcomes.push(outcome);
        }
    }
    transaction.commit()?;
    Ok(outcomes)
}

/// Gives the number of rows changed, or for a query found.
fn execute(connection: &Connection, text: &str, values: &[Value]) -> Result<u64, Error> {
    let mut statement = connection.prepare_cached(text)?;
    bind(&mut statement, values)?;
    if statement.column_count() == 0 {
        return Ok(statement.raw_execute()? as u64);
    }
    let (mut rows, mut found) = (statement.raw_query(), 0);
    while rows.next()?.is_some() {
        found += 1;
    }
    Ok(found)
}

fn each_row<E: From<Error>>(
    connection: &Connection,
    text: &str,
    values: &[Value],
    mut take: impl FnMut(Row) -> Result<(), E>,
) -> Result<(), E> {
    let mut statement = connection.prepare_cached(text).map_err(Error::from)?;
    bind(&mut statement, values)?;
    let columns: Arc<[_]> = statement.column_names().map(Into::into).collect();
    let mut rows = statement.raw_query();
    while let Some(row) = rows.next().map_err(Error::from)? {
        let value = |(at, column): (usize, &String)| match row.get_ref(at)? {
            ValueRef::Integer(number) => Ok(Value::Integer(number)),
            ValueRef::Text(text) => String::from_utf8(text.into())
                .map(Value::Text)
                .map_err(|_| Error::malformed(column)),
            ValueRef::Blob(bytes) => Ok(Value::Bytes(bytes.into())),
            ValueRef::Null | ValueRef::Real(_) => Err(Error::malformed(column)),
        };
        let values = columns.iter().enumerate().map(value);
        take(Row {
            values: values.collect::<Result<_, _>>()?,
            columns: columns.clone(),
        })?;
    }
    Ok(())
}

/// To SQLite `$2` is a name, whose place is that of its first mention.
fn bind(statement: &mut rusqlite::Statement<'_>, values: &[Value]) -> Result<(), Error> {
    for place in 1..=statement.parameter_count() {
        let name = statement.parameter_name(place);
        let number = name.and_then(|name| name.strip_prefix('$')?.parse::<usize>().ok());
        match number.and_then(|number| values.get(number.checked_sub(1)?)) {
            Some(Value::Integer(number)) => statement.raw_bind_parameter(place, number)?,
            Some(Value::Text(text)) => statement.raw_bind_parameter(place, text)?,
            Some(Value::Bytes(bytes)) => statement.raw_bind_parameter(place, bytes)?,
            None => return Err(Error::Database("a statement lacks a value".into())),
        }
    }
    Ok(())
}

fn closed() -> Error {
    Error::Database("it has been closed".into())
}

impl From<rusqlite::Error> for Error {
    fn from(error: rusqlite::Error) -> Self {
        Self::Database(error.to_string())
    }
}
