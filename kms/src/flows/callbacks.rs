//! Delivers final responses to ASPs, at least once, whatever crashes in between.
//!
//! Each origin has its own allowance and its own queue, so a slow endpoint delays only itself.

use std::collections::HashMap;
use std::convert::Infallible;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use jiff::{SignedDuration, Timestamp};
use muhar_audit::{Entry, Event};
use muhar_audit_writer::Log;
use muhar_database::{Error, Row, Statement, Store, sql};
use muhar_pki::Certificate;
use muhar_protocol::{AspId, ResCode, TxnId};
use reqwest::header::CONTENT_TYPE;
use tokio::sync::{Notify, OwnedSemaphorePermit, Semaphore};
use tokio::task::JoinSet;
use url::Url;

use crate::records::transactions::Transaction;
use crate::settings::Callbacks;

const TIMEOUT: Duration = Duration::from_secs(10);
/// How long a callback under way is hidden from the queue. After a crash it comes back.
const LEASE: SignedDuration = SignedDuration::from_secs(15);
const MAX_UNDER_WAY_EACH: usize = 64;
/// About three days. After that the ASP has the status API.
const MAX_ATTEMPTS: i64 = 84;

pub(crate) struct Outbox {
    store: Store,
    log: Log,
    http: reqwest::Client,
    wake: Notify,
    /// Only registered origins get here, so their number is bounded.
    slots: Mutex<HashMap<String, Arc<Semaphore>>>,
}

/// A new callback that may be tried at once, without a visit to the queue.
pub(crate) struct FirstTry(Option<(Callback, OwnedSemaphorePermit)>);

struct Callback {
    res_code: ResCode,
    asp: AspId,
    txn: TxnId,
    url: Url,
    response: String,
    /// With this one.
    attempts: i64,
}

impl Outbox {
    pub(crate) fn new(log: Log, settings: &Callbacks) -> Result<Self> {
        let extra = settings
            .ca_certificates
            .as_deref()
            .map(Certificate::read_all_der)
            .transpose();
        let extra = extra
            .context("callbacks.ca_certificates")?
            .unwrap_or_default();
        let extra = extra.iter().map(|der| reqwest::Certificate::from_der(der));
        let http = reqwest::Client::builder()
            .tls_certs_merge(extra.collect::<Result<Vec<_>, _>>()?)
            .no_proxy()
            // A redirect could lead to an origin that the ASP has not registered.
            .redirect(reqwest::redirect::Policy::none())
            .user_agent("Muhar")
            .http1_title_case_headers()
            .timeout(TIMEOUT);
        Ok(Self {
            store: log.store().clone(),
            log,
            http: http
                .build()
                .context("cannot load the system's CA certificates")?,
            wake: Notify::new(),
            slots: Mutex::default(),
        })
    }

    /// The row is for the commit that ends the transaction. After it, give the other to `start`.
    pub(crate) fn add(
        &self,
        transaction: &Transaction,
        url: &Url,
        response: &str,
    ) -> (Statement, FirstTry) {
        let origin = url.origin().ascii_serialization();
        let slot = self.slots_of(&origin).try_acquire_owned().ok();
        let (due, attempts) = if slot.is_some() {
            (Timestamp::now() + LEASE, 1_i64)
        } else {
            (Timestamp::now(), 0)
        };
        let insert =
            sql("INSERT INTO outbox VALUES ($1, $2, $3, $4, $5)").bind(transaction.res_code);
        let callback = Callback {
            res_code: transaction.res_code,
            asp: transaction.request.asp.clone(),
            txn: transaction.request.txn.clone(),
            url: url.clone(),
            response: response.into(),
            attempts,
        };
        (
            insert
                .bind(origin)
                .bind(url.as_str())
                .bind(due)
                .bind(attempts),
            FirstTry(slot.map(|slot| (callback, slot))),
        )
    }

    pub(crate) fn start(self: &Arc<Self>, FirstTry(first): FirstTry) {
        match first {
            Some((callback, slot)) => self.spawn(callback, slot, false),
            None => self.wake.notify_one(),
        }
    }

    pub(crate) fn remove(res_code: ResCode) -> Statement {
        sql("DELETE FROM outbox WHERE res_code = $1").bind(res_code)
    }

    pub(crate) async fn run(self: Arc<Self>) -> Infallible {
        loop {
            if let Err(error) = self.start_due().await {
                tracing::error!("callbacks: {error}");
            }
            let _ = tokio::time::timeout(Duration::from_secs(1), self.wake.notified()).await;
        }
    }

    async fn start_due(self: &Arc<Self>) -> Result<(), Error> {
        let mut origin = String::new();
        while let Some(row) = self
            .store
            .row(
                sql("SELECT origin FROM outbox WHERE origin > $1 ORDER BY origin LIMIT 1")
                    .bind(&*origin),
            )
            .await?
        {
            origin = row.get("origin")?;
            let (slots, now) = (self.slots_of(&origin), Timestamp::now());
            let due = sql("SELECT res_code, asp, txn, url, attempts, response FROM outbox JOIN transactions USING (res_code)
                WHERE origin = $1 AND due <= $2 ORDER BY due LIMIT $3");
            self.bring_forward(&origin, now).await?;
            let mut claims = JoinSet::new();
            for row in self
                .store
                .rows(
                    due.bind(&*origin)
                        .bind(now)
                        .bind(slots.available_permits() as i64),
                )
                .await?
            {
                let (callback, outbox) = (Callback::read(&row)?, self.clone());
                let Ok(slot) = slots.clone().try_acquire_owned() else {
                    break;
                };
                let claim = sql(
                    "UPDATE outbox SET due = $2, attempts = $3 WHERE res_code = $1 AND attempts = $3 - 1",
                );
                let claim = claim
                    .bind(callback.res_code)
                    .bind(now + LEASE)
                    .bind(callback.attempts);
                claims.spawn(async move {
                    outbox
                        .store
                        .commit([claim.guarded()])
                        .await
                        .map(|()| outbox.spawn(callback, slot, true))
                });
            }
            // A conflict means that another node has it.
            claims
                .join_all()
                .await
                .into_iter()
                .filter(|claim| !matches!(claim, Err(Error::Conflict)))
                .collect::<Result<(), _>>()?;
        }
        Ok(())
    }

    /// No wait is two hours long, so a wrong clock dated such callbacks.
    async fn bring_forward(&self, origin: &str, now: Timestamp) -> Result<(), Error> {
        let bound = |text| {
            sql(text)
                .bind(origin)
                .bind(now + 2 * back_off(MAX_ATTEMPTS))
        };
        match self
            .store
            .row(bound(
                "SELECT due FROM outbox WHERE origin = $1 AND due > $2 LIMIT 1",
            ))
            .await?
        {
            Some(_) => {
                self.store
                    .commit([bound(
                        "UPDATE outbox SET due = 0 WHERE origin = $1 AND due > $2",
                    )])
                    .await
            }
            None => Ok(()),
        }
    }

    fn slots_of(&self, origin: &str) -> Arc<Semaphore> {
        let mut slots = self.slots.lock().unwrap_or_else(PoisonError::into_inner);
        slots
            .entry(origin.into())
            .or_insert_with(|| Arc::new(Semaphore::new(MAX_UNDER_WAY_EACH)))
            .clone()
    }

    fn spawn(
        self: &Arc<Self>,
        callback: Callback,
        slot: OwnedSemaphorePermit,
        is_from_queue: bool,
    ) {
        let outbox = self.clone();
        tokio::spawn(async move {
            if let Err(error) = outbox.attempt(callback).await {
                tracing::error!("callbacks: {error}");
            }
            let was_full = slot.semaphore().available_permits() == 0;
            drop(slot);
            if is_from_queue || was_full {
                outbox.wake.notify_one();
            }
        });
    }

    async fn attempt(&self, callback: Callback) -> Result<(), Error> {
        let Callback {
            res_code, attempts, ..
        } = callback;
        let origin = callback.url.origin().ascii_serialization();

        let (asp, txn) = (callback.asp.clone(), callback.txn.clone());
        let event = match self.post(callback).await {
            Ok(()) => Event::CallbackDelivered,
            Err(error) if attempts >= MAX_ATTEMPTS => {
                tracing::error!("giving up callback {res_code} to {origin}: {error:#}");
                Event::CallbackAbandoned
            }
            Err(error) => {
                tracing::warn!("callback {res_code} to {origin}, attempt {attempts}: {error:#}");
                let postpone = sql("UPDATE outbox SET due = $2 WHERE res_code = $1").bind(res_code);
                return self
                    .store
                    .commit([postpone.bind(Timestamp::now() + back_off(attempts))])
                    .await;
            }
        };
        let entry = Entry::new(event, "kms", Timestamp::now())
            .asp(asp)
            .txn(txn)
            .res_code(res_code);
        self.log
            .commit([Self::remove(res_code)], [entry.count(attempts as usize)])
            .await
    }

    async fn post(&self, callback: Callback) -> Result<()> {
        let post = self
            .http
            .post(callback.url)
            .header(CONTENT_TYPE, "application/xml");
        // The URL's query may hold the ASP's own secret.
        let sent = post
            .body(callback.response)
            .send()
            .await
            .map_err(reqwest::Error::without_url);
        let status = sent?.status();
        ensure!(status.is_success(), "the answer was {status}");
        Ok(())
    }
}

impl Callback {
    fn read(row: &Row) -> Result<Self, Error> {
        Ok(Self {
            res_code: row.parse("res_code")?,
            asp: row.parse("asp")?,
            txn: row.parse("txn")?,
            url: row.parse("url")?,
            response: row.get("response")?,
            attempts: row.get::<i64>("attempts")? + 1,
        })
    }
}

/// One second, doubling to an hour.
fn back_off(attempts: i64) -> SignedDuration {
    SignedDuration::from_secs((1 << (attempts - 1).clamp(0, 12)).min(3600))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn retries_start_within_seconds_and_last_three_days() {
        let waits: Vec<_> = (1..MAX_ATTEMPTS).map(|n| back_off(n).as_secs()).collect();
        assert_eq!(waits[..4], [1, 2, 4, 8]);
        assert_eq!(waits.iter().max(), Some(&3600));
        assert_eq!(waits.iter().sum::<i64>() / 3600, 72);
    }
}
