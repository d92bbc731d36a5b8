//! Deletes what has run out, by the guarded clock (I11).

use jiff::{SignedDuration, Timestamp};
use muhar_audit::{Entry, Event};
use muhar_database::{Error, sql};
use muhar_lifecycle::Node;

use crate::rules::factors::TOKEN_IDLE;

/// In front of a provider, a token's own count is the only sign that it has worked, so it lasts as
/// long as the token. A guesser who waits for a fresh count gets fewer guesses than one who does not.
const ATTEMPTS_KEPT: SignedDuration = TOKEN_IDLE;
/// Sent news is kept only to hold back its repeats.
const NEWS_KEPT: SignedDuration = SignedDuration::from_hours(1);

/// A table, how long it keeps a row, and the statements that count and delete those from before `$1`.
macro_rules! purge {
    ($table:literal, $kept:expr, $condition:literal) => {
        (
            $table,
            $kept,
            concat!(
                "SELECT count(*) AS count FROM ",
                $table,
                " WHERE ",
                $condition
            ),
            concat!("DELETE FROM ", $table, " WHERE ", $condition),
        )
    };
}

const PURGES: [(&str, SignedDuration, &str, &str); 5] = [
    purge!("records", SignedDuration::ZERO, "expires < $1"),
    purge!("identifiers", SignedDuration::ZERO, "expires < $1"),
    purge!("evidence", SignedDuration::ZERO, "expires < $1"),
    purge!("attempts", ATTEMPTS_KEPT, "saved < $1"),
    purge!("news", NEWS_KEPT, "due = 0 AND sent < $1"),
];

pub(crate) async fn purge(node: &Node) -> Result<(), Error> {
    // Counts from before they were dated are kept as long as any.
    node.store()
        .commit([sql("UPDATE attempts SET saved = $1 WHERE saved = 0").bind(node.clock.latest())])
        .await?;
    for (table, kept, count, delete) in PURGES {
        let before = node.clock.now() - kept;
        let row = node.store().row(sql(count).bind(before)).await?;
        let count = row.map_or(Ok(0), |row| {
            row.decode("count", |count: i64| count.try_into())
        })?;
        if count > 0 {
            let entry = Entry::new(Event::RecordsPurged, "kyc", Timestamp::now())
                .reason(table)
                .count(count);
            node.log.commit([sql(delete).bind(before)], [entry]).await?;
        }
    }
    Ok(())
}
