//! The callbacks that ASPs have yet to take, queued by origin.

use jiff::Timestamp;
use muhar_database::{Error, Row, Statement, Store, sql};
use muhar_protocol::ResCode;
use url::Url;

pub(crate) struct Callback {
    pub(crate) res_code: ResCode,
    pub(crate) url: Url,
    /// With this one.
    pub(crate) attempts: i64,
}

pub(crate) fn add(callback: &Callback, origin: String, due: Timestamp) -> Statement {
    sql("INSERT INTO outbox VALUES ($1, $2, $3, $4, $5)")
        .bind(callback.res_code)
        .bind(origin)
        .bind(callback.url.as_str())
        .bind(due)
        .bind(callback.attempts)
        .deferred()
}

/// Counts an attempt, and hides the callback until then. A conflict means that another node has it.
pub(crate) fn claim(callback: &Callback, until: Timestamp) -> Statement {
    sql("UPDATE outbox SET due = $2, attempts = $3 WHERE res_code = $1 AND attempts = $3 - 1")
        .bind(callback.res_code)
        .bind(until)
        .bind(callback.attempts)
        .guarded()
}

pub(crate) fn postpone(res_code: ResCode, due: Timestamp) -> Statement {
    let update = sql("UPDATE outbox SET due = $2 WHERE res_code = $1");
    update.bind(res_code).bind(due)
}

pub(crate) fn remove(res_code: ResCode) -> Statement {
    let delete = sql("DELETE FROM outbox WHERE res_code = $1");
    delete.bind(res_code).deferred()
}

pub(crate) async fn next_origin(store: &Store, after: &str) -> Result<Option<String>, Error> {
    let query = sql("SELECT origin FROM outbox WHERE origin > $1 ORDER BY origin LIMIT 1");
    let row = store.row(query.bind(after)).await?;
    row.map(|row| row.get("origin")).transpose()
}

pub(crate) async fn due(
    store: &Store,
    origin: &str,
    now: Timestamp,
    most: usize,
) -> Result<impl Iterator<Item = Result<Callback, Error>>, Error> {
    let query = sql("SELECT * FROM outbox WHERE origin = $1 AND due <= $2 ORDER BY due LIMIT $3");
    let query = query.bind(origin).bind(now).bind(most as i64);
    Ok(store.rows(query).await?.into_iter().map(read))
}

/// Makes those that are dated later than that due at once.
pub(crate) async fn bring_forward(
    store: &Store,
    origin: &str,
    latest: Timestamp,
) -> Result<(), Error> {
    let query = sql("SELECT due FROM outbox WHERE origin = $1 AND due > $2 LIMIT 1");
    if store.row(query.bind(origin).bind(latest)).await?.is_none() {
        return Ok(());
    }
    let update = sql("UPDATE outbox SET due = 0 WHERE origin = $1 AND due > $2");
    store.commit([update.bind(origin).bind(latest)]).await
}

fn read(row: Row) -> Result<Callback, Error> {
    Ok(Callback {
        res_code: row.parse("res_code")?,
        url: row.parse("url")?,
        attempts: row.get::<i64>("attempts")? + 1,
    })
}
