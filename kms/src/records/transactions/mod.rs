//! Signing transactions. Each is acknowledged only once durable, and ends exactly once (I8).
//!
//! One waits in `transactions`, and the commit that ends it moves it to `answers`. So a reader looks in
//! that order. Those that an earlier release or a restore ended stay where they were.

mod answers;
mod locks;
mod packing;
mod row;

use jiff::{SignedDuration, Timestamp};
use muhar_audit::{Entry, Event};
use muhar_audit_writer::Log;
use muhar_database::{Error, Row, Statement, Store, sql};
use muhar_esign::redirect::TxnRef;
use muhar_esign::{Dialect, InputHash, SignRequest, time};
use muhar_protocol::{AspId, Digest, ResCode, TxnId};

pub(crate) use self::answers::Answers;
use self::answers::period_at;
pub(crate) use self::locks::{Lock, Locks};
use self::row::{Asked, entry};
pub(crate) use self::row::{End, Transaction};
use super::retention::{days, delete_rows, drop_periods};

/// In place of an error code, where a restore has left the end unknown.
const UNKNOWN: i64 = -1;
const MAX_LISTED: i64 = 100;

/// [`Error::Conflict`] means a duplicate. The day is that of the request's own `ts`, so a replay
/// after midnight is still one.
pub(crate) async fn begin(
    log: &Log,
    res_code: ResCode,
    request: &SignRequest,
    dialect: Option<Dialect>,
    xml: &str,
    signer: Option<Digest>,
    now: Timestamp,
) -> Result<(), Error> {
    let day = time::in_ist(request.ts).date();
    let insert = sql(
        "INSERT INTO transactions VALUES ($1, $2, $3, $4, $5, $6, $7, 0, 0, 0, '', 0, $8)
        ON CONFLICT DO NOTHING",
    )
    .bind(res_code)
    .bind(&request.asp)
    .bind(&request.txn)
    .bind(day.to_string())
    .bind(Asked::json(request, dialect))
    .bind(xml)
    .bind(now + SignedDuration::from_mins(request.wait_minutes.into()))
    .bind(signer.map(|tag| tag.to_string()).unwrap_or_default());
    let actor = format!("asp:{}", request.asp);
    let documents = request.documents.iter().map(InputHash::document).collect();
    let mut entry =
        entry(Event::TransactionStarted, &actor, request, res_code).documents(documents);
    // A catch-up learns the day from the entry.
    entry.effective = (time::in_ist(entry.time).date() != day).then_some(request.ts);
    // After the insert, which waits for a twin that is ending. A look before it could miss that one.
    let is_new = answers::require_unanswered(&request.asp, &request.txn, day);
    log.commit([insert.guarded().deferred(), is_new], [entry])
        .await
}

/// For a database that has gone back. Any that it shows waiting may have been signed or cancelled
/// since, so none is signed, expired or called back (I10). They are purged like the rest.
pub(crate) fn doubt_waiting() -> Statement {
    // A clock that is behind must not make them look old.
    sql("UPDATE transactions SET ended = CASE WHEN expires > $1 THEN expires ELSE $1 END, error = $2
        WHERE ended = 0")
        .bind(Timestamp::now())
        .bind(UNKNOWN)
}

/// For one that a restore has lost: its `txn` stays used, and its end is unknown.
pub(crate) fn enter_lost(
    res_code: ResCode,
    asp: &AspId,
    txn: &TxnId,
    begun: Timestamp,
) -> Statement {
    let insert = sql(
        "INSERT INTO transactions VALUES ($1, $2, $3, $4, '', '', $5, 0, $5, $6, '', 0, '') ON CONFLICT DO NOTHING",
    );
    let day = time::in_ist(begun).date().to_string();
    let insert = insert.bind(res_code).bind(asp).bind(txn).bind(day);
    insert.bind(begun).bind(UNKNOWN)
}

/// Whether a restore has left its end unknown.
pub(crate) async fn is_in_doubt(store: &Store, res_code: ResCode) -> Result<bool, Error> {
    let query = sql("SELECT error FROM transactions WHERE res_code = $1 AND error = $2");
    let row = store.row(query.bind(res_code).bind(UNKNOWN)).await?;
    Ok(row.is_some())
}

pub(crate) async fn newest(
    store: &Store,
    asp: &AspId,
    txn: &TxnId,
) -> Result<Option<TxnRef>, Error> {
    let query = sql(
        "SELECT res_code, day FROM transactions WHERE asp = $1 AND txn = $2
        ORDER BY day DESC LIMIT 1",
    );
    let row = store.row(query.bind(asp).bind(txn)).await?;
    let day = row.as_ref().map(|row| row.parse("day")).transpose()?;
    let row = answers::newest(store, asp, txn, day).await?.or(row);
    let res_code = row.map(|row| row.parse("res_code")).transpose()?;
    Ok(res_code.map(|res_code| TxnRef {
        txn: txn.clone(),
        res_code,
    }))
}

/// Those that name this signer and can still be signed, the first to expire first.
pub(crate) async fn waiting_for(store: &Store, signer: Digest) -> Result<Vec<Transaction>, Error> {
    let query = sql("SELECT * FROM transactions
        WHERE signer = $1 AND signer <> '' AND ended = 0 AND expires > $2 ORDER BY expires LIMIT $3");
    let query = query.bind(signer).bind(Timestamp::now()).bind(MAX_LISTED);
    let rows = store.rows(query).await?;
    rows.iter().map(Transaction::read).collect()
}

pub(crate) async fn find(store: &Store, reference: &TxnRef) -> Result<Option<Transaction>, Error> {
    let found = find_by_code(store, reference.res_code).await?;
    Ok(found.filter(|found| found.request.txn == reference.txn))
}

pub(crate) async fn find_by_code(
    store: &Store,
    res_code: ResCode,
) -> Result<Option<Transaction>, Error> {
    let query = sql("SELECT * FROM transactions WHERE res_code = $1 AND error <> $2");
    match store.row(query.bind(res_code).bind(UNKNOWN)).await? {
        Some(row) => Transaction::read(&row).map(Some),
        None => answers::find(store, res_code).await,
    }
}

/// Those whose time is up, and which no node is working on.
pub(crate) async fn overdue(
    store: &Store,
    now: Timestamp,
) -> Result<impl Iterator<Item = Result<TxnRef, Error>>, Error> {
    let query = sql(
        "SELECT res_code, txn FROM transactions WHERE ended = 0 AND expires <= $1 AND held_ms < $1 * 1000
        ORDER BY expires LIMIT 1000",
    );
    Ok(store.rows(query.bind(now)).await?.into_iter().map(|row| {
        let (txn, res_code) = (row.parse("txn")?, row.parse("res_code")?);
        Ok(TxnRef { txn, res_code })
    }))
}

/// Stores a count of failures that has just risen by one.
pub(crate) fn count_failure(transaction: &Transaction) -> Statement {
    let update = sql(
        "UPDATE transactions SET failures = $2 WHERE res_code = $1 AND failures = $2 - 1 AND ended = 0",
    );
    let update = update.bind(transaction.res_code).bind(transaction.failures);
    update.guarded()
}

pub(crate) async fn purge(log: &Log, now: Timestamp, kept_days: u16) -> Result<(), Error> {
    let mut oldest = now - days(kept_days);
    let entry = Entry::new(Event::TransactionsPurged, "kms", Timestamp::now());
    let by_code = |text| move |row: &Row| Ok(sql(text).bind(row.get::<String>("res_code")?));
    let old = sql("SELECT res_code FROM transactions WHERE ended > 0 AND ended < $1 LIMIT 200");
    let delete = by_code("DELETE FROM transactions WHERE res_code = $1");
    delete_rows(log, old.bind(oldest), delete, &entry).await?;

    drop_periods(
        log,
        "answers",
        period_at(oldest),
        entry.clone().effective(oldest),
    )
    .await?;
    // The rest of that day waits for its partition to go.
    if log.store().is_shared() {
        oldest -= days(1);
    }
    let old = sql("SELECT res_code FROM answers WHERE ended < $1 ORDER BY ended LIMIT 200");
    let delete = by_code("DELETE FROM answers WHERE res_code = $1");
    delete_rows(log, old.bind(oldest), delete, &entry).await?;

    // No answer ends after its period, so none is left that needs these.
    let old = sql("SELECT id FROM models WHERE period < $1 LIMIT 200").bind(period_at(oldest));
    let delete =
        |row: &Row| Ok(sql("DELETE FROM models WHERE id = $1").bind(row.get::<String>("id")?));
    delete_rows(log, old, delete, &entry.reason("models")).await
}
