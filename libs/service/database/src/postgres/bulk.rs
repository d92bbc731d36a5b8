//! Many statements of one text as one statement, with each `$n` an array.

use sqlx::{AssertSqlSafe, PgConnection};

use crate::{Statement, Value};

/// Gives the number of rows that they changed, or found, between them.
pub(super) async fn execute(
    connection: &mut PgConnection,
    all: &[&Statement],
) -> sqlx::Result<u64> {
    let first = all[0];
    let unfit = || sqlx::Error::InvalidArgument(format!("this cannot be deferred: {}", first.text));
    let text = rewrite(first.text, first.values.len()).ok_or_else(unfit)?;
    let mut query = sqlx::query(AssertSqlSafe(text));
    for (at, value) in first.values.iter().enumerate() {
        let column = all.iter().map(|statement| statement.values.get(at));
        query = match value {
            Value::Integer(_) => query.bind(array(column, Value::as_integer).ok_or_else(unfit)?),
            Value::Text(_) => query.bind(array(column, Value::as_text).ok_or_else(unfit)?),
            Value::Bytes(_) => query.bind(array(column, Value::as_bytes).ok_or_else(unfit)?),
        };
    }
    Ok(query.execute(connection).await?.rows_affected())
}

fn rewrite(text: &str, values: usize) -> Option<String> {
    let list = |prefix| {
        (1..=values)
            .map(|at| format!("{prefix}{at}"))
            .collect::<Vec<_>>()
            .join(", ")
    };
    let rows = format!("unnest({}) AS given ({})", list("$"), list("v"));
    let text = text.replace('$', "given.v");
    Some(match text.split_whitespace().next()? {
        "INSERT" => {
            let (start, rest) = text.split_once("VALUES (")?;
            let (row, end) = rest.split_once(')')?;
            format!("{start}SELECT {row} FROM {rows}{end}")
        }
        verb => {
            let (start, condition) = text.split_once("WHERE ")?;
            let from = if verb == "DELETE" { "USING" } else { "FROM" };
            format!("{start}{from} {rows} WHERE {condition}")
        }
    })
}

fn array<'a, T>(
    column: impl Iterator<Item = Option<&'a Value>>,
    read: fn(&'a Value) -> Option<T>,
) -> Option<Vec<T>> {
    column.map(|value| read(value?)).collect()
}
