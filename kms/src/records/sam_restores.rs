//! The restores of the SAM whose lost keys have been looked for.

use jiff::Timestamp;
use muhar_database::{Error, Store, sql};

pub(crate) async fn has(store: &Store, time: Timestamp) -> Result<bool, Error> {
    let query = sql("SELECT time_ms FROM sam_restores WHERE time_ms = $1");
    let row = store.row(query.bind(time.as_millisecond())).await?;
    Ok(row.is_some())
}

pub(crate) async fn add(store: &Store, time: Timestamp) -> Result<(), Error> {
    let insert = sql("INSERT INTO sam_restores VALUES ($1) ON CONFLICT DO NOTHING");
    store.commit([insert.bind(time.as_millisecond())]).await
}
