//! The record of each time that a database went back, and the span that no export covers (I10).

use anyhow::{Result, ensure};
use jiff::Timestamp;
use muhar_audit_writer::StoredLog;
use muhar_database::{Error, Row, Statement, Store, sql};
use muhar_protocol::api::Restore;

use crate::lost::{Export, Exports};

/// For each service's migration: a row for each log at each setback, with what it was left with.
pub const SETBACKS: &str = "CREATE TABLE setbacks (
    time_ms BIGINT NOT NULL, log TEXT NOT NULL, entries BIGINT NOT NULL, since BIGINT NOT NULL,
    is_finished BIGINT NOT NULL, PRIMARY KEY (time_ms, log))";

/// The last time that the database went back, and to when.
pub async fn last_restore(store: &Store) -> Result<Option<Restore>, Error> {
    let read = |row: &Row| {
        Ok(Restore {
            time: row.decode("time_ms", Timestamp::from_millisecond)?,
            since: row.time("since")?,
        })
    };
    latest(store).await?.first().map(read).transpose()
}

/// With no backup to date it, the database is as of its newest entry.
pub(crate) async fn begin(
    store: &Store,
    backup: Option<Timestamp>,
    changes: Vec<Statement>,
) -> Result<()> {
    let (mut sizes, mut newest) = (Vec::new(), Timestamp::UNIX_EPOCH);
    for published in StoredLog::published(store).await? {
        let stored_log = StoredLog::new(store, published.log);
        newest = newest.max(stored_log.newest_time().await?);
        sizes.push((stored_log.size().await?, stored_log));
    }
    // It must come after the last, whatever the clock said then.
    let last = last_restore(store).await?;
    let last = last.map_or(0, |last| last.time.as_millisecond());
    let time = Timestamp::now().as_millisecond().max(last + 1);
    let row = |(size, stored_log): (u64, StoredLog)| {
        sql("INSERT INTO setbacks VALUES ($1, $2, $3, $4, 0)")
            .bind(time)
            .bind(stored_log.name())
            .bind(size as i64)
            .bind(backup.unwrap_or(newest))
    };
    let rows = sizes.into_iter().map(row);
    Ok(store.commit(rows.chain(changes)).await?)
}

pub(crate) async fn finish(store: &Store) -> Result<(), Error> {
    let update = sql("UPDATE setbacks SET is_finished = 1");
    store.commit([update]).await
}

/// Takes back one that has only begun.
pub(crate) async fn withdraw(store: &Store) -> Result<(), Error> {
    store
        .commit([sql("DELETE FROM setbacks WHERE is_finished = 0")])
        .await
}

pub(crate) async fn is_unfinished(store: &Store) -> Result<bool, Error> {
    let query = sql("SELECT log FROM setbacks WHERE is_finished = 0");
    Ok(store.row(query).await?.is_some())
}

pub(crate) async fn check_finished(store: &Store) -> Result<()> {
    ensure!(
        !is_unfinished(store).await?,
        "a restore was cut short; run it again, with its exports and without the backup"
    );
    Ok(())
}

/// A line for each span in which a log may have had entries that neither the database nor an export has.
pub(crate) async fn uncovered(store: &Store, exports: &Exports) -> Result<Vec<String>> {
    let Some(Restore { time, since }) = last_restore(store).await? else {
        return Ok(Vec::new());
    };
    let mut logs = std::collections::BTreeMap::new();
    logs.extend(exports.all.iter().map(|export| (export.log.clone(), 0)));
    for row in latest(store).await? {
        let log = row.get("log")?;
        logs.insert(log, row.decode("entries", |count: i64| count.try_into())?);
    }
    let mut lines = Vec::new();
    for (log, mut covered) in logs {
        let mut from = since;
        let mut gap = |from: Timestamp, to: Timestamp| {
            lines.push(format!("Not covered: {log} from {from:.0} to {to:.0}"))
        };
        // An export that runs past the restore is of the log as it went on, and has nothing that was lost.
        let is_earlier = |export: &&Export| export.log == log && export.times.1 <= time;
        for export in exports.all.iter().filter(is_earlier) {
            if export.entries.start > covered {
                gap(from, export.times.0);
            }
            (covered, from) = (covered.max(export.entries.end), from.max(export.times.1));
        }
        gap(from, time);
    }
    Ok(lines)
}

async fn latest(store: &Store) -> Result<Vec<Row>, Error> {
    let query = sql("SELECT * FROM setbacks WHERE time_ms = (SELECT max(time_ms) FROM setbacks)");
    store.rows(query).await
}
