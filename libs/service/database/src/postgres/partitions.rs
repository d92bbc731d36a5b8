//! Tables with a partition for each value of their last column, `period`.
//!
//! A partition is made when a row first needs it, so no job has to keep ahead of the clock. Each is a
//! copy of period 0's, which has the indexes and whatever the table held before. Names come from a
//! schema's constants and from numbers.

use sqlx::{AssertSqlSafe, Connection, Executor, PgConnection};

/// To drop a partition is to lock its table, and everyone else queues behind one who waits for that.
const DROP_PATIENCE: &str = "SET LOCAL lock_timeout = '200ms'";

/// The statements that turn a table into its own first partition.
pub(crate) fn conversion(table: &str) -> [String; 3] {
    [
        format!("ALTER TABLE {table} RENAME TO {table}_0"),
        format!(
            "CREATE TABLE {table} (LIKE {table}_0 INCLUDING DEFAULTS) PARTITION BY LIST (period)"
        ),
        format!("ALTER TABLE {table} ATTACH PARTITION {table}_0 FOR VALUES IN (0)"),
    ]
}

/// No table here has a check of its own, so this can mean nothing else.
pub(super) fn is_missing(error: &sqlx::Error) -> bool {
    let code = error.as_database_error().and_then(|error| error.code());
    code.is_some_and(|code| code == "23514")
}

pub(super) async fn periods(connection: &mut PgConnection, table: &str) -> sqlx::Result<Vec<i64>> {
    let query = "SELECT relname::TEXT FROM pg_inherits JOIN pg_class ON oid = inhrelid
        WHERE inhparent = to_regclass($1)";
    let names = sqlx::query_scalar(query).bind(table).fetch_all(connection);
    let period = |name: String| name.rsplit('_').next()?.parse().ok();
    Ok(names.await?.into_iter().filter_map(period).collect())
}

/// Within a transaction. The lock holds up another node that does the same, and no reader or writer.
pub(super) async fn provide(
    connection: &mut PgConnection,
    table: &str,
    wanted: impl IntoIterator<Item = i64>,
) -> sqlx::Result<()> {
    let lock = format!("LOCK TABLE ONLY {table} IN SHARE UPDATE EXCLUSIVE MODE");
    connection.execute(AssertSqlSafe(lock)).await?;
    let mut present = periods(connection, table).await?;
    for period in wanted {
        if period > 0 && !present.contains(&period) {
            let make = format!(
                "CREATE TABLE {table}_{period} (LIKE {table}_0 INCLUDING ALL);
                ALTER TABLE {table} ATTACH PARTITION {table}_{period} FOR VALUES IN ({period})"
            );
            connection.execute(AssertSqlSafe(make)).await?;
            present.push(period);
        }
    }
    Ok(())
}

pub(super) async fn remove(
    connection: &mut PgConnection,
    table: &str,
    period: i64,
) -> sqlx::Result<()> {
    let mut transaction = connection.begin().await?;
    let remove = format!("{DROP_PATIENCE}; DROP TABLE IF EXISTS {table}_{period}");
    transaction.execute(AssertSqlSafe(remove)).await?;
    transaction.commit().await
}
