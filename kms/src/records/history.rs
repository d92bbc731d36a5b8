//! What each subscriber has signed (eSign 3.3, 4.5). It outlasts the transactions.

use jiff::Timestamp;
use muhar_audit::{Entry, Event};
use muhar_audit_writer::Log;
use muhar_database::{Error, Row, Statement, Store, sql};
use muhar_protocol::{ResCode, Username};
use muhar_signer_api::{History, PastSigning};

use super::retention::{days, delete_rows, drop_periods};

const PAGE: usize = 20;
const PERIOD_DAYS: i64 = 30;

/// Sorts as the times do, and tells apart two signings of one millisecond.
pub(crate) fn place(time: Timestamp, res_code: ResCode) -> String {
    format!("{:015}{res_code}", time.as_millisecond())
}

/// For the commit that ends the transaction. `time` is that of its place.
pub(crate) fn add(account: &Username, signing: &PastSigning, time: Timestamp) -> Statement {
    let json = serde_json::to_string(signing).expect("a signing is plain data");
    sql("INSERT INTO history VALUES ($1, $2, $3, $4)")
        .bind(account)
        .bind(&*signing.place)
        .bind(json)
        .bind(period_at(time))
        .deferred()
}

pub(crate) async fn purge(log: &Log, now: Timestamp, kept_days: u16) -> Result<(), Error> {
    let mut oldest = now - days(kept_days);
    let entry = Entry::new(Event::RecordsPurged, "kms", Timestamp::now()).reason("history");
    drop_periods(
        log,
        "history",
        period_at(oldest),
        entry.clone().effective(oldest),
    )
    .await?;
    // Beside a year or more, a row can wait for its partition to go.
    if log.store().is_shared() && kept_days >= 365 {
        oldest -= days(PERIOD_DAYS);
    }
    let old =
        sql("SELECT account, place, period FROM history WHERE place < $1 ORDER BY place LIMIT 200");
    let delete = |row: &Row| {
        Ok(
            sql("DELETE FROM history WHERE account = $1 AND place = $2 AND period = $3")
                .bind(row.get::<String>("account")?)
                .bind(row.get::<String>("place")?)
                .bind(row.get::<i64>("period")?),
        )
    };
    delete_rows(
        log,
        old.bind(place(oldest, ResCode([0; 16]))),
        delete,
        &entry,
    )
    .await
}

/// Newest first.
pub(crate) async fn page(
    store: &Store,
    account: &Username,
    before: Option<&str>,
) -> Result<History, Error> {
    let query = sql(
        "SELECT signing FROM history WHERE account = $1 AND place < $2 ORDER BY place DESC LIMIT $3",
    );
    let query = query.bind(account).bind(before.unwrap_or("9"));
    let rows = store.rows(query.bind(PAGE as i64 + 1)).await?;
    Ok(History {
        has_more: rows.len() > PAGE,
        signings: rows.iter().take(PAGE).map(read).collect::<Result<_, _>>()?,
    })
}

pub(crate) async fn find(
    store: &Store,
    account: &Username,
    place: &str,
) -> Result<Option<PastSigning>, Error> {
    let query = sql("SELECT signing FROM history WHERE account = $1 AND place = $2");
    let row = store.row(query.bind(account).bind(place)).await?;
    row.as_ref().map(read).transpose()
}

fn read(row: &Row) -> Result<PastSigning, Error> {
    row.decode("signing", |json: String| serde_json::from_str(&json))
}

fn period_at(time: Timestamp) -> i64 {
    time.as_second().max(0) / days(PERIOD_DAYS).as_secs()
}
