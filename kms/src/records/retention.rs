//! Removes what has been kept for long enough: whole partitions where there are any, and else rows.

use jiff::{SignedDuration, Timestamp};
use muhar_audit::Entry;
use muhar_audit_writer::Log;
use muhar_database::{Error, Row, Statement};

pub(super) fn days(count: impl Into<i64>) -> SignedDuration {
    SignedDuration::from_hours(24 * count.into())
}

/// The entry goes first, since a drop that had to wait for a backup would hold up the log's commit.
pub(super) async fn drop_periods(
    log: &Log,
    table: &'static str,
    first_kept: i64,
    entry: Entry,
) -> Result<(), Error> {
    let mut periods = log.store().periods(table).await?;
    periods.retain(|&period| period < first_kept);
    if !periods.is_empty() {
        log.record(entry).await?;
    }
    for period in periods {
        log.store().drop_period(table, period).await?;
    }
    Ok(())
}

/// `old` must give a few rows at a time, so that signing goes on.
pub(super) async fn delete_rows(
    log: &Log,
    old: Statement,
    delete: impl Fn(&Row) -> Result<Statement, Error>,
    entry: &Entry,
) -> Result<(), Error> {
    loop {
        let rows = log.store().rows(old.clone()).await?;
        if rows.is_empty() {
            return Ok(());
        }
        let deletions = rows.iter().map(&delete).collect::<Result<Vec<_>, _>>()?;
        let mut entry = entry.clone().count(rows.len());
        entry.time = Timestamp::now();
        log.commit(deletions, [entry]).await?;
    }
}
