//! What each subscriber has signed (eSign 3.3, 4.5). It outlasts the transactions.

use jiff::{SignedDuration, Timestamp};
use muhar_audit::{Entry, Event};
use muhar_audit_writer::Log;
use muhar_database::{Error, Row, Statement, Store, sql};
use muhar_protocol::{ResCode, Username};
use muhar_signer_api::{History, PastSigning};

const PAGE: usize = 20;

/// Sorts as the times do, and tells apart two signings of one millisecond.
pub(crate) fn place(time: Timestamp, res_code: ResCode) -> String {
    format!("{:015}{res_code}", time.as_millisecond())
}

/// For the commit that ends the transaction.
pub(crate) fn add(account: &Username, signing: &PastSigning) -> Statement {
    let json = serde_json::to_string(signing).expect("a signing is plain data");
    sql("INSERT INTO history VALUES ($1, $2, $3)")
        .bind(account)
        .bind(&*signing.place)
        .bind(json)
        .deferred()
}

/// In small commits, so that signing goes on.
pub(crate) async fn purge(log: &Log, now: Timestamp, days: u16) -> Result<(), Error> {
    let oldest = now - SignedDuration::from_hours(24 * i64::from(days));
    let before = place(oldest, ResCode([0; 16]));
    loop {
        let old =
            sql("SELECT account, place FROM history WHERE place < $1 LIMIT 200").bind(&*before);
        let delete = |row: &Row| {
            Ok(sql("DELETE FROM history WHERE account = $1 AND place = $2")
                .bind(row.get::<String>("account")?)
                .bind(row.get::<String>("place")?))
        };
        let rows = log.store().rows(old).await?;
        let deletions = rows.iter().map(delete).collect::<Result<Vec<_>, Error>>()?;
        if deletions.is_empty() {
            return Ok(());
        }
        let entry = Entry::new(Event::RecordsPurged, "kms", Timestamp::now())
            .reason("history")
            .count(deletions.len());
        log.commit(deletions, [entry]).await?;
    }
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
