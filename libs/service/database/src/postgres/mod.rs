//! PostgreSQL, which several nodes can share.

mod bulk;
mod commit;
pub(crate) mod partitions;
mod pool;

use std::sync::Arc;

use anyhow::{Context, Result as Fallible, ensure};
use futures_util::TryStreamExt;
use sqlx::postgres::{PgArguments, PgColumn, PgConnectOptions, PgPoolOptions, PgRow};
use sqlx::query::Query;
use sqlx::{
    AssertSqlSafe, Column, ConnectOptions, Connection, Executor, PgConnection, Row as _,
    SqlSafeStr, TypeInfo,
};
use tokio::time::timeout;

use self::commit::{apply, is_deadlock};
use self::pool::{CONNECTIONS, Pool};
use crate::batches::{Batches, Piece};
use crate::statement::{Group, Outcomes};
use crate::{Error, PATIENCE, Row, Statement, Value};

const DEADLOCK_RETRIES: usize = 3;
/// Without the second, a node that vanishes in mid-commit would keep its rows locked for hours.
const TIME_LIMITS: &str =
    "SET statement_timeout = '30s'; SET idle_in_transaction_session_timeout = '15s'";
/// A plan is kept, and one that was made while its table was nearly empty would read all of it ever after.
const BY_INDEX: &str = "SET enable_seqscan = off; SET enable_hashjoin = off; SET enable_mergejoin = off; SET jit = off";

#[derive(Clone)]
pub(crate) struct Postgres(Arc<Pool>);

impl Postgres {
    pub(crate) async fn connect(
        url: &str,
        password: Option<&str>,
        service: &str,
        create: bool,
    ) -> Fallible<Self> {
        ensure!(
            url.starts_with("postgres://") || url.starts_with("postgresql://"),
            "the URL must start with postgres://"
        );
        let schema = format!("muhar_{service}");
        let options: PgConnectOptions = url.parse().context("the URL is malformed")?;
        // A pooler refuses most settings at the start of a connection, so they come after it.
        let mut options = options.disable_statement_logging().extra_float_digits(None);
        let set_up = format!("SET search_path = {schema}; {TIME_LIMITS}; {BY_INDEX}");
        if let Some(password) = password {
            options = options.password(password);
        }

        // A pool retries until its deadline and then hides the cause, so try once without it.
        let first = timeout(PATIENCE, own_session(&options)).await;
        let mut first = first.context("no answer in 5 seconds")??;
        first.execute(TIME_LIMITS).await.map_err(flatten)?;
        let setting = sqlx::query_scalar("SELECT current_setting('synchronous_commit')");
        let setting: String = setting.fetch_one(&mut first).await?;
        ensure!(
            setting != "off",
            "synchronous_commit is off, so a crash could lose acknowledged writes"
        );
        if create {
            let text = AssertSqlSafe(format!("CREATE SCHEMA IF NOT EXISTS {schema}"));
            execute(&mut first, text, &[]).await.map_err(flatten)?;
        }
        first.close().await?;
        let pool = PgPoolOptions::new().max_connections(CONNECTIONS);
        let pool = pool.after_connect(move |connection, _| {
            let set_up = AssertSqlSafe(set_up.clone());
            Box::pin(async move { connection.execute(set_up).await.map(drop) })
        });
        let pool = pool.acquire_timeout(PATIENCE).connect_lazy_with(options);
        Ok(Self(Arc::new(Pool::new(pool))))
    }

    pub(crate) async fn rows(&self, query: &Statement) -> Result<Vec<Row>, Error> {
        let query = bound(query.text, &query.values);
        let rows = self
            .0
            .with(async |connection| query.fetch_all(connection).await);
        rows.await?.iter().map(read).collect()
    }

    pub(crate) async fn commit(&self, group: &Group) -> Result<Outcomes, Error> {
        let once = || {
            self.0
                .with(async |connection| apply(connection, group).await)
        };
        for _ in 0..DEADLOCK_RETRIES {
            match once().await {
                Err(error) if is_deadlock(&error) => {}
                outcome => return Ok(outcome?),
            }
        }
        Ok(once().await?)
    }

    /// With no limit of time, since it may build an index on a large table.
    pub(crate) async fn migrate(&self, statements: Vec<Statement>) -> Result<(), Error> {
        let mut transaction = self.0.begin(format!("BEGIN; {UNHURRIED}")).await?;
        for statement in statements {
            let changed = execute(&mut transaction, statement.text, &statement.values);
            statement.check(changed.await?)?;
        }
        Ok(transaction.commit().await?)
    }

    pub(crate) async fn periods(&self, table: &str) -> Result<Vec<i64>, Error> {
        let list = async |connection: &mut _| partitions::periods(connection, table).await;
        Ok(self.0.with(list).await?)
    }

    pub(crate) async fn drop_period(&self, table: &str, period: i64) -> Result<(), Error> {
        let remove = async |connection: &mut _| partitions::remove(connection, table, period).await;
        Ok(self.0.with(remove).await?)
    }

    pub(crate) async fn close(&self) {
        self.0.close().await;
    }

    pub(crate) async fn read_tables(
        &self,
        tables: &[&str],
        mut take: impl FnMut(Piece) -> Fallible<()>,
    ) -> Fallible<()> {
        let begin = format!("BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY; {UNHURRIED}");
        let mut moment = self.0.begin(begin).await?;
        for &table in tables {
            take(Piece::Table(table.into()))?;
            let query = sqlx::query(AssertSqlSafe(format!("SELECT * FROM {table}")));
            let mut rows = query.fetch(&mut *moment);
            while let Some(row) = rows.try_next().await? {
                take(Piece::Row(read(&row)?.values))?;
            }
        }
        Ok(())
    }

    pub(crate) async fn write_tables(
        &self,
        mut batches: Batches<impl FnMut() -> Fallible<Option<Piece>>>,
    ) -> Fallible<()> {
        let begin = format!("BEGIN; {UNHURRIED}");
        let mut transaction = self.0.begin(begin).await?;
        while let Some(batch) = batches.next()? {
            if let Some((table, periods)) = batch.periods {
                partitions::provide(&mut transaction, table, periods).await?;
            }
            execute(&mut transaction, AssertSqlSafe(batch.text), &batch.values).await?;
        }
        Ok(transaction.commit().await?)
    }
}

/// A pooler in any mode but `session` lends one session to many, and so one service's schema to
/// another. Unless it is busy, two connections in turn then meet the same server process.
async fn own_session(options: &PgConnectOptions) -> Fallible<PgConnection> {
    let connect = async || {
        let mut connection = PgConnection::connect_with(options).await?;
        let row = connection.fetch_one("SELECT pg_backend_pid()").await?;
        Ok((row.try_get::<i32, _>(0)?, connection))
    };
    let (process, first) = connect().await.map_err(flatten)?;
    let (other_process, second) = connect().await.map_err(flatten)?;
    second.close().await?;
    ensure!(
        process != other_process,
        "a pooler shares its sessions among connections; set its pool_mode to session"
    );
    Ok(first)
}

/// For a backup or a restore, which may be at the end of a slow pipe.
const UNHURRIED: &str =
    "SET LOCAL statement_timeout = 0; SET LOCAL idle_in_transaction_session_timeout = 0";

/// Gives the number of rows changed.
async fn execute(
    connection: &mut PgConnection,
    text: impl SqlSafeStr,
    values: &[Value],
) -> sqlx::Result<u64> {
    let done = bound(text, values).execute(connection).await?;
    Ok(done.rows_affected())
}

fn bound(text: impl SqlSafeStr, values: &[Value]) -> Query<'_, sqlx::Postgres, PgArguments> {
    values
        .iter()
        .fold(sqlx::query(text), |query, value| match value {
            Value::Integer(number) => query.bind(*number),
            Value::Text(text) => query.bind(text.as_str()),
            Value::Bytes(bytes) => query.bind(bytes.as_slice()),
        })
}

fn read(row: &PgRow) -> Result<Row, Error> {
    let value = |column: &PgColumn| match (column.type_info().name(), column.ordinal()) {
        ("INT8", at) => row.try_get(at).map(Value::Integer),
        ("BYTEA", at) => row.try_get(at).map(Value::Bytes),
        (_, at) => row.try_get(at).map(Value::Text),
    };
    let columns = row.columns();
    Ok(Row {
        columns: columns.iter().map(|column| column.name().into()).collect(),
        values: columns.iter().map(value).collect::<Result<_, _>>()?,
    })
}

/// sqlx's messages already hold their sources, which a chain would print twice.
fn flatten(error: sqlx::Error) -> anyhow::Error {
    anyhow::Error::msg(error.to_string())
}

impl From<sqlx::Error> for Error {
    fn from(error: sqlx::Error) -> Self {
        Self::Database(error.to_string())
    }
}
