//! A group's statements in one transaction, and in few round trips.

use std::collections::BTreeMap;

use sqlx::{AssertSqlSafe, Connection, PgConnection};

use super::{execute, partitions};
use crate::statement::{Group, Outcomes};
use crate::{Error, Statement, Value};

/// Why one caller's statements were not applied.
enum Failure {
    /// Nothing of them is in the transaction.
    Clean(Error),
    /// The transaction cannot go on.
    Spoiling(Error),
    /// Nor can it after this: the table lacks a partition for one of these periods.
    NoPartition(&'static str, Vec<i64>, Error),
}

/// Savepoints would double the round trips. So where one caller spoils the transaction, it begins
/// again without that caller.
pub(super) async fn apply(connection: &mut PgConnection, group: &Group) -> sqlx::Result<Outcomes> {
    let (mut left_out, mut provided) = (vec![Ok(()); group.len()], Vec::new());
    'again: while left_out.iter().any(Result::is_ok) {
        let (mut transaction, mut outcomes) = (connection.begin().await?, left_out.clone());
        let callers = group.iter().enumerate();
        for (at, statements) in callers.filter(|&(at, _)| left_out[at].is_ok()) {
            match apply_one(&mut transaction, statements).await? {
                Ok(()) => {}
                Err(Failure::Clean(error)) => outcomes[at] = Err(error),
                Err(Failure::NoPartition(table, periods, _))
                    if !provided.contains(&(at, table)) =>
                {
                    transaction.rollback().await?;
                    let mut own = connection.begin().await?;
                    partitions::provide(&mut own, table, periods).await?;
                    own.commit().await?;
                    provided.push((at, table));
                    continue 'again;
                }
                Err(Failure::Spoiling(error) | Failure::NoPartition(.., error)) => {
                    transaction.rollback().await?;
                    left_out[at] = Err(error);
                    continue 'again;
                }
            }
        }
        transaction.commit().await?;
        return Ok(outcomes);
    }
    Ok(left_out)
}

/// Two nodes' groups took the same rows in different orders. Nothing of this one was written.
pub(super) fn is_deadlock(error: &sqlx::Error) -> bool {
    let code = error.as_database_error().and_then(|error| error.code());
    code.is_some_and(|code| code == "40P01")
}

/// The outer error is the whole group's.
async fn apply_one(
    connection: &mut PgConnection,
    statements: &[Statement],
) -> sqlx::Result<Result<(), Failure>> {
    let spoil = |error: sqlx::Error| match error {
        sqlx::Error::Database(_) if !is_deadlock(&error) => {
            Ok(Err(Failure::Spoiling(error.into())))
        }
        error => Err(error),
    };
    let mut deferred = BTreeMap::<_, Vec<_>>::new();
    for (at, statement) in statements.iter().enumerate() {
        if let Some(table) = statement.deferred_into() {
            deferred.entry(table).or_default().push(&*statement.values);
            continue;
        }
        let changed = match execute(connection, statement.text, &statement.values).await {
            Ok(changed) => changed,
            Err(error) => return spoil(error),
        };
        match statement.check(changed) {
            Ok(()) => {}
            Err(error) if (at, changed) == (0, 0) => return Ok(Err(Failure::Clean(error))),
            Err(error) => return Ok(Err(Failure::Spoiling(error))),
        }
    }
    for (table, rows) in deferred {
        match insert_all(connection, table, &rows).await {
            Ok(()) => {}
            Err(error) if partitions::is_missing(&error) => {
                let periods = rows.iter().filter_map(|row| row.last()?.as_integer());
                return Ok(Err(Failure::NoPartition(
                    table,
                    periods.collect(),
                    error.into(),
                )));
            }
            Err(error) => return spoil(error),
        }
    }
    Ok(Ok(()))
}

/// Each column goes as an array, so that any number of rows share one prepared statement.
async fn insert_all(
    connection: &mut PgConnection,
    table: &str,
    rows: &[&[Value]],
) -> sqlx::Result<()> {
    let places: Vec<_> = (1..=rows[0].len()).map(|at| format!("${at}")).collect();
    let text = format!(
        "INSERT INTO {table} SELECT * FROM unnest({})",
        places.join(", ")
    );
    let mut query = sqlx::query(AssertSqlSafe(text));
    for (at, first) in rows[0].iter().enumerate() {
        // A value of another type becomes a null, which no column takes.
        let column = rows.iter().map(|row| row.get(at));
        query = match first {
            Value::Integer(_) => query.bind(array(column, Value::as_integer)),
            Value::Text(_) => query.bind(array(column, Value::as_text)),
            Value::Bytes(_) => query.bind(array(column, Value::as_bytes)),
        };
    }
    query.execute(connection).await.map(drop)
}

fn array<'a, T>(
    column: impl Iterator<Item = Option<&'a Value>>,
    read: fn(&'a Value) -> Option<T>,
) -> Vec<Option<T>> {
    column.map(|value| read(value?)).collect()
}
