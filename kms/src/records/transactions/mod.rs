//! Signing transactions. Each is acknowledged only once durable, and ends exactly once (I8).

pub(crate) mod locks;

use std::sync::Arc;

use jiff::{SignedDuration, Timestamp};
use muhar_audit::{Entry, Event};
use muhar_audit_writer::Log;
use muhar_database::{Error, Row, Statement, Store, sql};
use muhar_esign::redirect::TxnRef;
use muhar_esign::{Dialect, DocSignature, ErrorCode, Fault, Flow, Response, SignRequest, time};
use muhar_protocol::api::Refusal;
use muhar_protocol::{AspId, Digest, ResCode, TxnId};
use serde::{Deserialize, Serialize};

use super::outbox;
use crate::Kms;
use crate::flows::callbacks::Dispatcher;
use crate::records::transactions::locks::Locks;

/// Failed authentications that end a transaction with 114.
const MAX_FAILURES: i64 = 5;
/// In place of an error code, where a restore has left the end unknown.
const UNKNOWN: i64 = -1;
const MAX_LISTED: i64 = 100;

pub(crate) struct Transactions {
    store: Store,
    log: Log,
    outbox: Arc<Dispatcher>,
    pub(crate) locks: Locks,
}

pub(crate) struct Transaction {
    pub(crate) res_code: ResCode,
    pub(crate) request: SignRequest,
    /// Of one that came as eSign 2.1.
    pub(crate) dialect: Option<Dialect>,
    pub(crate) expires: Timestamp,
    failures: i64,
    pub(crate) end: Option<End>,
}

/// The `request` column.
#[derive(Deserialize, Serialize)]
struct Asked {
    #[serde(flatten)]
    request: SignRequest,
    #[serde(skip_serializing_if = "Option::is_none")]
    dialect: Option<Dialect>,
}

pub(crate) struct End {
    /// The root's error code, or 0 for a success.
    pub(crate) error: i64,
    /// The signed XML, which never changes.
    pub(crate) response: String,
}

impl Transaction {
    fn read(row: &Row) -> Result<Self, Error> {
        let end = End {
            error: row.get("error")?,
            response: row.get("response")?,
        };
        let Asked { request, dialect } =
            row.decode("request", |json: String| serde_json::from_str(&json))?;
        Ok(Self {
            res_code: row.parse("res_code")?,
            dialect: (request.flow == Flow::Legacy).then(|| dialect.unwrap_or_default()),
            request,
            expires: row.time("expires")?,
            failures: row.get("failures")?,
            end: (row.get::<i64>("ended")? != 0).then_some(end),
        })
    }

    pub(crate) fn is_overdue(&self, now: Timestamp) -> bool {
        self.end.is_none() && now >= self.expires
    }

    pub(crate) fn reference(&self) -> TxnRef {
        TxnRef {
            txn: self.request.txn.clone(),
            res_code: self.res_code,
        }
    }

    pub(crate) fn entry(&self, event: Event, actor: &str) -> Entry {
        entry(event, actor, &self.request, self.res_code)
    }

    pub(crate) fn attempts_left(&self) -> i64 {
        MAX_FAILURES - self.failures
    }

    /// A failure of the whole. Unless the signer declined them, the documents carry 299.
    pub(crate) fn failure(&self, whole: &Fault, each: Option<Fault>) -> Response {
        let each = &each.unwrap_or_else(|| {
            ErrorCode::DocumentOther
                .because(format!("the transaction ended with {}", whole.code as u16))
        });
        let (txn, documents) = (
            Some(self.request.txn.clone()),
            self.request.documents.iter(),
        );
        Response {
            signatures: documents
                .map(|document| DocSignature::failed(document.id, each))
                .collect(),
            ..Response::failed(whole, txn, self.res_code, Timestamp::now())
        }
    }
}

impl Transactions {
    pub(crate) fn new(log: Log, outbox: Arc<Dispatcher>) -> Self {
        Self {
            store: log.store().clone(),
            locks: Locks::new(log.store()),
            log,
            outbox,
        }
    }

    /// [`Error::Conflict`] means a duplicate. The day is that of the request's own `ts`, so a replay
    /// after midnight is still one.
    pub(crate) async fn begin(
        &self,
        res_code: ResCode,
        request: &SignRequest,
        dialect: Option<Dialect>,
        xml: &str,
        signer: Option<Digest>,
        now: Timestamp,
    ) -> Result<(), Error> {
        let asked = Asked {
            request: request.clone(),
            dialect,
        };
        let day = time::in_ist(request.ts).date();
        let insert = sql(
            "INSERT INTO transactions VALUES ($1, $2, $3, $4, $5, $6, $7, 0, 0, 0, '', 0, $8)
            ON CONFLICT DO NOTHING",
        )
        .bind(res_code)
        .bind(&request.asp)
        .bind(&request.txn)
        .bind(day.to_string())
        .bind(serde_json::to_string(&asked).expect("a request is plain data"))
        .bind(xml)
        .bind(now + SignedDuration::from_mins(request.wait_minutes.into()))
        .bind(signer.map(|tag| tag.to_string()).unwrap_or_default());
        let documents = request
            .documents
            .iter()
            .map(|document| document.document())
            .collect();
        let mut entry = entry(
            Event::TransactionStarted,
            &format!("asp:{}", request.asp),
            request,
            res_code,
        );
        // A catch-up learns the day from the entry.
        entry.effective = (time::in_ist(entry.time).date() != day).then_some(request.ts);
        self.log
            .commit([insert.guarded()], [entry.documents(documents)])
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
        sql("INSERT INTO transactions VALUES ($1, $2, $3, $4, '', '', $5, 0, $5, $6, '', 0, '') ON CONFLICT DO NOTHING")
 .bind(res_code).bind(asp).bind(txn).bind(time::in_ist(begun).date().to_string()).bind(begun).bind(UNKNOWN)
    }

    /// Whether a restore has left its end unknown.
    pub(crate) async fn is_in_doubt(&self, res_code: ResCode) -> Result<bool, Error> {
        let query = sql("SELECT error FROM transactions WHERE res_code = $1 AND error = $2");
        Ok(self
            .store
            .row(query.bind(res_code).bind(UNKNOWN))
            .await?
            .is_some())
    }

    pub(crate) async fn newest(&self, asp: &AspId, txn: &TxnId) -> Result<Option<TxnRef>, Error> {
        let query = sql(
            "SELECT res_code FROM transactions WHERE asp = $1 AND txn = $2
            ORDER BY day DESC LIMIT 1",
        );
        let row = self.store.row(query.bind(asp).bind(txn)).await?;
        let res_code = row.map(|row| row.parse("res_code")).transpose()?;
        Ok(res_code.map(|res_code| TxnRef {
            txn: txn.clone(),
            res_code,
        }))
    }

    /// Those that name this signer and can still be signed, the first to expire first.
    pub(crate) async fn waiting_for(&self, signer: Digest) -> Result<Vec<Transaction>, Error> {
        let query = sql("SELECT res_code, request, expires, failures, ended, error, response FROM transactions
            WHERE signer = $1 AND signer <> '' AND ended = 0 AND expires > $2 ORDER BY expires LIMIT $3");
        let rows = self
            .store
            .rows(query.bind(signer).bind(Timestamp::now()).bind(MAX_LISTED))
            .await?;
        rows.iter().map(Transaction::read).collect()
    }

    /// In small commits, so that signing goes on.
    pub(crate) async fn purge(&self, now: Timestamp, days: u16) -> Result<(), Error> {
        let before = now - SignedDuration::from_hours(24 * i64::from(days));
        loop {
            let old =
                sql("SELECT res_code FROM transactions WHERE ended > 0 AND ended < $1 LIMIT 200");
            let mut deletions = Vec::new();
            for row in self.store.rows(old.bind(before)).await? {
                let res_code: ResCode = row.parse("res_code")?;
                deletions.push(sql("DELETE FROM transactions WHERE res_code = $1").bind(res_code));
                deletions.push(outbox::remove(res_code));
            }
            if deletions.is_empty() {
                return Ok(());
            }
            let entry = Entry::new(Event::TransactionsPurged, "kms", Timestamp::now())
                .count(deletions.len() / 2);
            self.log.commit(deletions, [entry]).await?;
        }
    }

    async fn find(&self, reference: &TxnRef) -> Result<Option<Transaction>, Error> {
        let query = sql(
            "SELECT res_code, request, expires, failures, ended, error, response
            FROM transactions WHERE res_code = $1 AND txn = $2 AND error <> $3",
        );
        let row = self
            .store
            .row(
                query
                    .bind(reference.res_code)
                    .bind(&reference.txn)
                    .bind(UNKNOWN),
            )
            .await?;
        row.as_ref().map(Transaction::read).transpose()
    }
}

impl Kms {
    /// The transaction as it stands, ended first if its time is up.
    pub(crate) async fn transaction(
        &self,
        reference: &TxnRef,
    ) -> Result<Option<Transaction>, Refusal> {
        let found = self.transactions.find(reference).await?;
        if !found
            .as_ref()
            .is_some_and(|found| found.is_overdue(self.clock.now()))
        {
            return Ok(found);
        }
        let _lock = self.transactions.locks.take(reference.res_code).await?;
        self.transaction_locked(reference).await
    }

    pub(crate) async fn transaction_locked(
        &self,
        reference: &TxnRef,
    ) -> Result<Option<Transaction>, Refusal> {
        let mut found = self.transactions.find(reference).await?;
        if let Some(overdue) = found
            .as_mut()
            .filter(|found| found.is_overdue(self.clock.now()))
        {
            let fault = ErrorCode::Timeout.because("the signer did not sign within maxWaitPeriod");
            let entry = overdue.entry(Event::TransactionEnded, "kms");
            self.end(overdue, overdue.failure(&fault, None), vec![entry], None)
                .await?;
        }
        Ok(found)
    }

    pub(crate) async fn expire_overdue(&self) -> Result<(), Refusal> {
        let overdue = sql(
            "SELECT res_code, txn FROM transactions WHERE ended = 0 AND expires <= $1 AND held_ms < $1 * 1000
            ORDER BY expires LIMIT 1000",
        );
        for row in self
            .transactions
            .store
            .rows(overdue.bind(self.clock.now()))
            .await?
        {
            let (txn, res_code) = (row.parse("txn")?, row.parse("res_code")?);
            self.transaction(&TxnRef { txn, res_code }).await?;
        }
        Ok(())
    }

    /// Counts a failed authentication. The fifth ends the transaction.
    pub(crate) async fn count_failure(
        &self,
        transaction: &mut Transaction,
        attempt: Entry,
    ) -> Result<(), Refusal> {
        transaction.failures += 1;
        let attempt = attempt.failures(transaction.failures as u32);
        if transaction.attempts_left() <= 0 {
            let fault = ErrorCode::Authentication.because("the signer failed five times");
            let entries = vec![attempt, transaction.entry(Event::TransactionEnded, "kms")];
            return self
                .end(
                    transaction,
                    transaction.failure(&fault, None),
                    entries,
                    None,
                )
                .await;
        }
        let count = sql(
            "UPDATE transactions SET failures = $2 WHERE res_code = $1 AND failures = $2 - 1 AND ended = 0",
        );
        Ok(self
            .log
            .commit(
                [count
                    .bind(transaction.res_code)
                    .bind(transaction.failures)
                    .guarded()],
                [attempt],
            )
            .await?)
    }

    /// Stores the final answer, its callback and its entries in one commit. The guard lets only one
    /// answer in. The last entry gets the answer's error code.
    pub(crate) async fn end(
        &self,
        transaction: &mut Transaction,
        response: Response,
        mut entries: Vec<Entry>,
        history: Option<Statement>,
    ) -> Result<(), Refusal> {
        let asp = self.asps.find(&transaction.request.asp).await?;
        let end = End {
            error: response
                .error
                .as_ref()
                .map_or(0, |(code, _)| (*code).into()),
            response: self
                .esp
                .get()
                .sign(match transaction.dialect {
                    Some(dialect) => dialect.response(&response),
                    None => response.to_xml(asp.is_none_or(|asp| asp.error_details)),
                })
                .await?,
        };
        let update = sql(
            "UPDATE transactions SET ended = $2, error = $3, response = $4
            WHERE res_code = $1 AND ended = 0",
        )
        .bind(transaction.res_code)
        .bind(self.clock.latest())
        .bind(end.error)
        .bind(end.response.as_str());
        let url = transaction.request.response_url.as_ref();
        let (row, first_try) = url
            .map(|url| {
                self.transactions
                    .outbox
                    .add(transaction, url, &end.response)
            })
            .unzip();
        if let Some(last) = entries.last_mut() {
            last.code = response.error.map(|(code, _)| code);
        }
        self.log
            .commit(
                [update.guarded()].into_iter().chain(row).chain(history),
                entries,
            )
            .await?;
        if let Some(first_try) = first_try {
            self.transactions.outbox.start(first_try);
        }
        transaction.end = Some(end);
        Ok(())
    }
}

fn entry(event: Event, actor: &str, request: &SignRequest, res_code: ResCode) -> Entry {
    Entry::new(event, actor, Timestamp::now())
        .asp(request.asp.clone())
        .txn(request.txn.clone())
        .res_code(res_code)
}
