//! Delivers final responses to ASPs, at least once, whatever crashes in between.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use jiff::{SignedDuration, Timestamp};
use muhar_audit::{Entry, Event, Log};
use muhar_pki::Certificate;
use muhar_protocol::{AspId, ResCode, TxnId};
use muhar_store::{Error, Row, Statement, Store, sql};
use reqwest::header::CONTENT_TYPE;
use tokio::sync::{Notify, Semaphore};
use url::Url;

use crate::settings::Callbacks;

const PATIENCE: Duration = Duration::from_secs(10);
/// How long a callback under way is hidden from the queue. After a crash it comes back.
const LEASE: SignedDuration = SignedDuration::from_secs(15);
const MAX_UNDER_WAY: usize = 128;
/// About three days. After that the ASP has the status API.
const MAX_ATTEMPTS: i64 = 84;

pub(crate) struct Outbox {
    store: Store,
    log: Log,
    http: reqwest::Client,
    wake: Notify,
    slots: Arc<Semaphore>,
}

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
            .timeout(PATIENCE);
        Ok(Self {
            store: log.store().clone(),
            log,
            http: http
                .build()
                .context("cannot load the system's CA certificates")?,
            wake: Notify::new(),
            slots: Arc::new(Semaphore::new(MAX_UNDER_WAY)),
        })
    }

    /// For the commit that ends the transaction.
    pub(crate) fn add(res_code: ResCode, url: &Url) -> Statement {
        let insert = sql("INSERT INTO outbox VALUES ($1, $2, $3, 0)").bind(res_code);
        insert.bind(url.as_str()).bind(Timestamp::now())
    }

    pub(crate) fn remove(res_code: ResCode) -> Statement {
        sql("DELETE FROM outbox WHERE res_code = $1").bind(res_code)
    }

    pub(crate) fn wake(&self) {
        self.wake.notify_one();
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
        let now = Timestamp::now();
        let due = sql("SELECT res_code, asp, txn, url, attempts, response
            FROM outbox JOIN transactions USING (res_code) WHERE due <= $1 ORDER BY due LIMIT $2");
        let rows = self
            .store
            .rows(due.bind(now).bind(self.slots.available_permits() as i64))
            .await?;
        let callbacks = rows
            .iter()
            .map(Callback::read)
            .collect::<Result<Vec<_>, _>>()?;
        if callbacks.is_empty() {
            return Ok(());
        }
        let leases = callbacks.iter().map(|callback| {
            sql("UPDATE outbox SET due = $2, attempts = $3 WHERE res_code = $1 AND attempts = $3 - 1")
                .bind(callback.res_code)
                .bind(now + LEASE)
                .bind(callback.attempts)
                .guarded()
        });
        self.store.commit(leases.collect::<Vec<_>>()).await?;
        for callback in callbacks {
            let (outbox, slot) = (self.clone(), self.slots.clone().acquire_owned().await);
            tokio::spawn(async move {
                if let Err(error) = outbox.attempt(callback).await {
                    tracing::error!("callbacks: {error}");
                }
                drop(slot);
                outbox.wake();
            });
        }
        Ok(())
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
