//! Transactions that have ended. Each is packed against a model: an earlier one of its period and kind.

use std::collections::HashMap;
use std::sync::Arc;

use jiff::civil::Date;
use jiff::{SignedDuration, Timestamp};
use muhar_database::{Error, Row, Statement, Store, sql};
use muhar_esign::time::in_ist;
use muhar_protocol::{AspId, Digest, ResCode, SignatureType, TxnId};
use parking_lot::Mutex;

use super::packing::{Dictionary, unfold, unpack};
use super::row::{End, Transaction};

/// After so many uses a model is replaced, since the revocation data in it grows old.
const MODEL_USES: u32 = 10_000;

/// The models that this process has stored for the latest period.
#[derive(Default)]
pub(crate) struct Answers(Mutex<HashMap<Kind, (Arc<Model>, u32)>>);

/// The period, and the type of the first document of one that was signed.
type Kind = (i64, Option<SignatureType>);

struct Model {
    id: Digest,
    dictionary: Dictionary,
}

/// What [`Answers::note`] needs to know of a commit.
pub(crate) struct Filing(Kind, Arc<Model>);

impl Answers {
    /// For the commit that ends a transaction. The guard lets only one final answer in.
    pub(crate) fn file(
        &self,
        transaction: &Transaction,
        end: &End,
        time: Timestamp,
    ) -> Result<(Vec<Statement>, Filing), Error> {
        let (request, res_code) = (&transaction.request, transaction.res_code);
        let asked = transaction.asked();
        let unfolded = unfold([&asked, &transaction.request_xml, &end.response]);
        let period = period_of(transaction.day).max(period_at(time));
        let first = request.documents.first().filter(|_| end.error == 0);
        let kind = (period, first.map(|document| document.signature_type));

        let mut changes = Vec::new();
        let known = self.0.lock().get(&kind).map(|(model, _)| model.clone());
        let model = known.unwrap_or_else(|| {
            let (id, dictionary) = (Digest::random(), Dictionary::new(&unfolded));
            let insert = sql("INSERT INTO models VALUES ($1, $2, $3)");
            changes.push(insert.bind(id).bind(&unfolded[..]).bind(period));
            Arc::new(Model { id, dictionary })
        });
        let packed = model.dictionary.pack(&unfolded);
        let packed = packed.map_err(|error| Error::Database(format!("cannot pack: {error}")))?;
        // A node whose clock is far ahead may have purged the model.
        let remove = sql("DELETE FROM transactions WHERE res_code = $1 AND ended = 0
            AND EXISTS (SELECT 1 FROM models WHERE id = $2)");
        let insert =
            sql("INSERT INTO answers VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11)")
                .bind(res_code)
                .bind(&request.asp)
                .bind(&request.txn)
                .bind(transaction.day.to_string())
                .bind(transaction.expires)
                .bind(transaction.failures)
                .bind(time)
                .bind(end.error)
                .bind(model.id)
                .bind(&packed[..])
                .bind(period);
        changes.extend([
            remove.bind(res_code).bind(model.id).guarded().deferred(),
            insert.deferred(),
        ]);
        Ok((changes, Filing(kind, model)))
    }

    /// A model serves others only once it is known to be stored.
    pub(crate) fn note(&self, Filing(kind, model): Filing, is_stored: bool) {
        let mut models = self.0.lock();
        models.retain(|(period, _), _| *period == kind.0);
        let (_, uses) = models.entry(kind).or_insert((model, 0));
        *uses += 1;
        if *uses >= MODEL_USES || !is_stored {
            models.remove(&kind);
        }
    }
}

/// Indian days since 1970.
pub(super) fn period_of(day: Date) -> i64 {
    day.duration_since(Date::constant(1970, 1, 1))
        .as_hours()
        .max(0)
        / 24
}

pub(super) fn period_at(time: Timestamp) -> i64 {
    period_of(in_ist(time).date())
}

/// Fails its commit if that day has an answer for this `txn`.
pub(super) fn require_unanswered(asp: &AspId, txn: &TxnId, day: Date) -> Statement {
    let query = sql("SELECT 1 WHERE NOT EXISTS
        (SELECT 1 FROM answers WHERE asp = $1 AND txn = $2 AND day = $3 AND period >= $4)");
    let query = query.bind(asp).bind(txn).bind(day.to_string());
    query.bind(period_of(day)).guarded().deferred()
}

pub(super) async fn find(store: &Store, res_code: ResCode) -> Result<Option<Transaction>, Error> {
    let query = sql(
        "SELECT answers.*, unfolded FROM answers LEFT JOIN models ON id = model
        WHERE res_code = $1 AND answers.period >= $2",
    );
    let Some(row) = recent_first(store, query.bind(res_code)).await? else {
        return Ok(None);
    };
    let model: Vec<u8> = row.get("unfolded")?;
    let texts = row.decode("packed", |packed: Vec<u8>| unpack(&packed, &model))?;
    Transaction::read_with(&row, texts).map(Some)
}

/// The latest day's, from this one on.
pub(super) async fn newest(
    store: &Store,
    asp: &AspId,
    txn: &TxnId,
    since: Option<Date>,
) -> Result<Option<Row>, Error> {
    let query = sql("SELECT res_code FROM answers
        WHERE asp = $1 AND txn = $2 AND day >= $3 AND period >= $4 ORDER BY day DESC LIMIT 1");
    let query = query.bind(asp).bind(txn);
    match since {
        Some(day) => {
            store
                .row(query.bind(day.to_string()).bind(period_of(day)))
                .await
        }
        None => recent_first(store, query.bind("")).await,
    }
}

/// Supplies a query's last value, the first period to look in. Few questions need every partition.
async fn recent_first(store: &Store, query: Statement) -> Result<Option<Row>, Error> {
    let yesterday = period_at(Timestamp::now() - SignedDuration::from_hours(24));
    match store.row(query.clone().bind(yesterday)).await? {
        None => store.row(query.bind(0i64)).await,
        found => Ok(found),
    }
}
