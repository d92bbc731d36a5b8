//! The two drivers behind one type.

use sqlx::{PgPool, SqlitePool};

use crate::statement::AnyRow;
use crate::{Error, Row, Statement, Value};

#[derive(Clone)]
pub(crate) enum Backend {
    Sqlite(SqlitePool),
    Postgres(PgPool),
}

// Macros, because the drivers' queries and transactions share their methods but no simple trait.
macro_rules! bound {
    ($statement:expr) => {
        bound!($statement.text, $statement.values)
    };
    ($text:expr, $values:expr) => {{
        $values
            .iter()
            .fold(sqlx::query($text), |query, value| match value {
                Value::Integer(number) => query.bind(*number),
                Value::Text(text) => query.bind(text.as_str()),
                Value::Bytes(bytes) => query.bind(bytes.as_slice()),
            })
    }};
}

pub(crate) use bound;

macro_rules! commit_group {
    ($pool:expr, $begin:literal, $group:expr) => {{
        let mut transaction = $pool.begin_with($begin).await?;
        let mut outcomes = Vec::with_capacity($group.len());
        for statements in $group {
            let connection = &mut *transaction;
            sqlx::query("SAVEPOINT one")
                .execute(&mut *connection)
                .await?;
            let mut outcome = Ok(());
            for statement in statements.iter() {
                outcome = match bound!(statement).execute(&mut *connection).await {
                    Ok(done) if statement.guarded && done.rows_affected() != 1 => {
                        Err(Error::Conflict)
                    }
                    other => other.map(drop).map_err(Error::from),
                };
                if outcome.is_err() {
                    sqlx::query("ROLLBACK TO one")
                        .execute(&mut *connection)
                        .await?;
                    break;
                }
            }
            sqlx::query("RELEASE one").execute(&mut *connection).await?;
            outcomes.push(outcome);
        }
        transaction.commit().await?;
        Ok(outcomes)
    }};
}

impl Backend {
    pub(crate) async fn rows(&self, query: &Statement) -> sqlx::Result<Vec<Row>> {
        let rows: Vec<_> = match self {
            Self::Sqlite(pool) => {
                let rows = bound!(query).fetch_all(pool).await?;
                rows.into_iter().map(AnyRow::Sqlite).collect()
            }
            Self::Postgres(pool) => {
                let rows = bound!(query).fetch_all(pool).await?;
                rows.into_iter().map(AnyRow::Postgres).collect()
            }
        };
        Ok(rows.into_iter().map(Row).collect())
    }

    /// One transaction and one sync for all. Each member succeeds or fails by itself.
    pub(crate) async fn commit(
        &self,
        group: &[Vec<Statement>],
    ) -> sqlx::Result<Vec<Result<(), Error>>> {
        match self {
            // The write lock is taken first: SQLite does not wait when a reader must upgrade.
            Self::Sqlite(pool) => commit_group!(pool, "BEGIN IMMEDIATE", group),
            Self::Postgres(pool) => commit_group!(pool, "BEGIN", group),
        }
    }

    pub(crate) async fn close(&self) {
        match self {
            Self::Sqlite(pool) => pool.close().await,
            Self::Postgres(pool) => pool.close().await,
        }
    }
}
