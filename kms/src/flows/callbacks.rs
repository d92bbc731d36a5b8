//! Delivers final responses to ASPs, at least once, whatever crashes in between.
//!
//! Each origin has its own allowance and its own queue, so a slow endpoint delays only itself.

use std::collections::HashMap;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use jiff::{SignedDuration, Timestamp};
use muhar_audit::{Entry, Event};
use muhar_audit_writer::Log;
use muhar_database::{Error, Statement};
use muhar_protocol::{AspId, ResCode, TxnId};
use parking_lot::Mutex;
use tokio::sync::{Notify, OwnedSemaphorePermit, Semaphore};
use tokio::task::JoinSet;
use url::Url;

use crate::clients::asps::AspClient;
use crate::records::outbox::{self, Callback};
use crate::records::transactions::{self, Transaction};

/// How long a callback under way is hidden from the queue. After a crash it comes back.
const LEASE: SignedDuration = SignedDuration::from_secs(15);
const MAX_UNDER_WAY_EACH: usize = 64;
/// About three days. After that the ASP has the status API.
const MAX_ATTEMPTS: i64 = 84;

pub(crate) struct Dispatcher {
    log: Log,
    client: AspClient,
    wake: Notify,
    /// Only registered origins get here, so their number is bounded.
    slots: Mutex<HashMap<String, Arc<Semaphore>>>,
}

/// A new callback that may be tried at once, without a visit to the queue.
pub(crate) struct FirstTry(Option<(Callback, OwnedSemaphorePermit)>);

/// What is delivered, and whose it is.
struct Answer {
    asp: AspId,
    txn: TxnId,
    response: String,
}

impl Dispatcher {
    pub(crate) fn new(log: Log, client: AspClient) -> Self {
        Self {
            log,
            client,
            wake: Notify::new(),
            slots: Mutex::default(),
        }
    }

    /// The row is for the commit that ends the transaction. After it, give the other to `start`.
    pub(crate) fn add(&self, res_code: ResCode, url: &Url) -> (Statement, FirstTry) {
        let origin = url.origin().ascii_serialization();
        let slot = self.slots_of(&origin).try_acquire_owned().ok();
        let (due, attempts) = match slot {
            Some(_) => (Timestamp::now() + LEASE, 1),
            None => (Timestamp::now(), 0),
        };

        let callback = Callback {
            res_code,
            url: url.clone(),
            attempts,
        };
        let insert = outbox::add(&callback, origin, due);
        (insert, FirstTry(slot.map(|slot| (callback, slot))))
    }

    pub(crate) fn start(self: &Arc<Self>, FirstTry(first): FirstTry, ended: &Transaction) {
        match first {
            Some((callback, slot)) => self.spawn(callback, slot, Answer::of(ended)),
            None => self.wake.notify_one(),
        }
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
        let (store, mut origin) = (self.log.store(), String::new());
        while let Some(next) = outbox::next_origin(store, &origin).await? {
            origin = next;
            let (slots, now) = (self.slots_of(&origin), Timestamp::now());
            // No wait is two hours long, so a wrong clock dated such callbacks.
            outbox::bring_forward(store, &origin, now + 2 * back_off(MAX_ATTEMPTS)).await?;
            let mut claims = JoinSet::new();
            for callback in outbox::due(store, &origin, now, slots.available_permits()).await? {
                let (callback, dispatcher) = (callback?, self.clone());
                let Ok(slot) = slots.clone().try_acquire_owned() else {
                    break;
                };
                let claim = outbox::claim(&callback, now + LEASE);
                claims.spawn(async move {
                    match dispatcher.log.store().commit([claim]).await {
                        Err(Error::Conflict) => Ok(()),
                        claimed => claimed.map(|()| dispatcher.spawn(callback, slot, None)),
                    }
                });
            }
            for claimed in claims.join_all().await {
                claimed?;
            }
        }
        Ok(())
    }

    fn slots_of(&self, origin: &str) -> Arc<Semaphore> {
        let mut slots = self.slots.lock();
        slots
            .entry(origin.into())
            .or_insert_with(|| Arc::new(Semaphore::new(MAX_UNDER_WAY_EACH)))
            .clone()
    }

    fn spawn(
        self: &Arc<Self>,
        callback: Callback,
        slot: OwnedSemaphorePermit,
        answer: Option<Answer>,
    ) {
        let (dispatcher, is_from_queue) = (self.clone(), answer.is_none());
        tokio::spawn(async move {
            if let Err(error) = dispatcher.attempt(callback, answer).await {
                tracing::error!("callbacks: {error}");
            }
            let was_full = slot.semaphore().available_permits() == 0;
            drop(slot);
            if is_from_queue || was_full {
                dispatcher.wake.notify_one();
            }
        });
    }

    async fn attempt(&self, callback: Callback, answer: Option<Answer>) -> Result<(), Error> {
        let (store, res_code, attempts) = (self.log.store(), callback.res_code, callback.attempts);
        let answer = match answer {
            None => transactions::find_by_code(store, res_code)
                .await?
                .as_ref()
                .and_then(Answer::of),
            at_hand => at_hand,
        };
        // It was purged while its callback waited.
        let Some(answer) = answer else {
            return store.commit([outbox::remove(res_code)]).await;
        };
        let origin = callback.url.origin().ascii_serialization();
        let event = match self.client.post(callback.url, answer.response).await {
            Ok(()) => Event::CallbackDelivered,
            Err(error) if attempts >= MAX_ATTEMPTS => {
                tracing::error!("giving up callback {res_code} to {origin}: {error:#}");
                Event::CallbackAbandoned
            }
            Err(error) => {
                tracing::warn!("callback {res_code} to {origin}, attempt {attempts}: {error:#}");
                let postpone = outbox::postpone(res_code, Timestamp::now() + back_off(attempts));
                return store.commit([postpone]).await;
            }
        };
        let entry = Entry::new(event, "kms", Timestamp::now())
            .asp(answer.asp)
            .txn(answer.txn)
            .res_code(res_code)
            .count(attempts as usize);
        self.log.commit([outbox::remove(res_code)], [entry]).await
    }
}

impl Answer {
    fn of(transaction: &Transaction) -> Option<Self> {
        Some(Self {
            response: transaction.end.as_ref()?.response.clone(),
            asp: transaction.request.asp.clone(),
            txn: transaction.request.txn.clone(),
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
