//! Asks OCSP responders.
//!
//! Questions that come while a request is under way go together in the next, which spares the CA's HSM
//! a signature for each. That request leaves after all of them were put, so no answer is an old one.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use jiff::Timestamp;
use muhar_pki::Certificate;
use muhar_protocol::{Digest, hash_fields};
use muhar_validation::ocsp::{MAX_CERTIFICATES_ASKED, Request, Response};
use parking_lot::Mutex;
use tokio::sync::{MutexGuard, OnceCell};
use tokio::time::Instant;

use super::fetch::Fetcher;

/// The longest that a request waits for the one before it.
const MAX_BATCH_DELAY: Duration = Duration::from_millis(50);
/// After a request that several shared, the next gathers for this many times as long as that one took.
const REST: u32 = 4;

pub(crate) struct Responders {
    fetcher: Fetcher,
    /// By URL and issuer. Only trusted CAs choose those, so their number is bounded.
    queues: Mutex<HashMap<Digest, Arc<Queue>>>,
}

#[derive(Default)]
struct Queue {
    /// Held while a request is under way. It has the time before which the next should not leave.
    in_flight: tokio::sync::Mutex<Option<Instant>>,
    /// The request that can still be joined.
    next: Mutex<Option<Arc<Batch>>>,
}

#[derive(Default)]
struct Batch {
    certificates: Mutex<Vec<Certificate>>,
    answers: OnceCell<Result<Vec<Arc<Response>>>>,
}

impl Responders {
    pub(crate) fn new(fetcher: Fetcher) -> Self {
        Self {
            fetcher,
            queues: Mutex::default(),
        }
    }

    /// The response is about this certificate alone, and so may go into a signature.
    pub(crate) async fn ask_alone(
        &self,
        url: &str,
        certificate: &Certificate,
        issuer: &Certificate,
        now: Timestamp,
    ) -> Result<Arc<Response>> {
        let alone = std::slice::from_ref(certificate);
        let mut answers = self.ask(url, alone, issuer, now).await?;
        answers.pop().context("no answer")
    }

    pub(crate) async fn ask_batched(
        &self,
        url: &str,
        certificate: &Certificate,
        issuer: &Certificate,
        now: Timestamp,
    ) -> Result<Arc<Response>> {
        let key = hash_fields(&[url.as_bytes(), issuer.der()]);
        let queue = self.queues.lock().entry(key).or_default().clone();
        let (batch, position) = queue.join(certificate);
        let ask = async || {
            let turn = tokio::time::timeout(MAX_BATCH_DELAY, queue.turn()).await;
            queue.next.lock().take_if(|next| Arc::ptr_eq(next, &batch));
            let certificates = batch.certificates.lock().clone();
            let started = Instant::now();
            let answers = self.ask(url, &certificates, issuer, now).await;
            if let Ok(mut turn) = turn {
                let rest = MAX_BATCH_DELAY.min(REST * started.elapsed());
                *turn = (certificates.len() > 1).then(|| Instant::now() + rest);
            }
            answers
        };
        let answers = batch.answers.get_or_init(ask).await;
        let is_alone = batch.certificates.lock().len() == 1;
        match answers {
            Ok(answers) => Ok(answers[position].clone()),
            Err(error) if is_alone => Err(anyhow!("{error:#}")),
            // Some responders take one certificate at a time (RFC 5019, 2.1.1).
            Err(_) => self.ask_alone(url, certificate, issuer, now).await,
        }
    }

    async fn ask(
        &self,
        url: &str,
        certificates: &[Certificate],
        issuer: &Certificate,
        now: Timestamp,
    ) -> Result<Vec<Arc<Response>>> {
        let request = Request::about(certificates, issuer)?;
        let der = self
            .fetcher
            .ask(url, "application/ocsp-request", request.to_der()?)
            .await?;
        Response::verify(&der, &request, issuer, now)
    }
}

impl Queue {
    async fn turn(&self) -> MutexGuard<'_, Option<Instant>> {
        let turn = self.in_flight.lock().await;
        if let Some(rested) = turn.filter(|&rested| rested > Instant::now()) {
            tokio::time::sleep_until(rested).await;
        }
        turn
    }

    /// Gives the certificate's position in the batch.
    fn join(&self, certificate: &Certificate) -> (Arc<Batch>, usize) {
        let mut next = self.next.lock();
        let batch = next.get_or_insert_default().clone();
        let mut certificates = batch.certificates.lock();
        certificates.push(certificate.clone());
        let count = certificates.len();
        drop(certificates);
        next.take_if(|_| count == MAX_CERTIFICATES_ASKED);
        (batch, count - 1)
    }
}
