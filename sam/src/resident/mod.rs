//! The host of a resident SAM. It has no key and decides nothing: it fetches rows for the device,
//! and stores what the device has decided.

mod batches;
mod link;
mod steps;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Context, Result as Fallible};
pub(crate) use link::Link;
use muhar_audit::{Call, Entry};
use muhar_audit_writer::{Later, Relay, StoredLog};
use muhar_custody::Charter;
use muhar_database::{Error, Store, sql};
use muhar_lifecycle::{Forged, stored_charter};
use muhar_protocol::api::{Code, Refusal};
use muhar_protocol::{Blob, Digest};
use muhar_sam_core::device::{Command, Decide, Decided, MAX_DEPTH, Task, names};
use muhar_sam_core::{Answer, Request};
use muhar_sam_link::Lane;

use self::batches::Batches;
use crate::calls::own_call;
use crate::ledger;

/// For rows that another request keeps changing, or a batch that stays full.
const PATIENCE: Duration = Duration::from_secs(5);
/// Nearly every batch writes the tree's nodes above this depth.
const BUSY_DEPTH: usize = 2;

#[derive(Clone)]
pub(crate) struct Host {
    pub(crate) link: Arc<Link>,
    store: Store,
    log: StoredLog,
    batches: Batches,
    /// The number of a batch that the database is known to have.
    applied: Arc<AtomicU64>,
}

impl Host {
    pub(crate) fn start(
        link: Link,
        store: &Store,
        audit: &muhar_audit_writer::Settings,
    ) -> Fallible<Self> {
        let (link, log, applied) = (Arc::new(link), audit.stored_log(store)?, Arc::default());
        let batches = Batches::start(
            link.clone(),
            store.clone(),
            log.clone(),
            Arc::clone(&applied),
            audit.pace(),
        );
        Ok(Self {
            link,
            store: store.clone(),
            log,
            batches,
            applied,
        })
    }

    /// It answers only once the database has all that the task changed.
    pub(crate) async fn ask(&self, call: Call, task: Task, lane: Lane) -> Answer {
        let (needs, started, mut rest) = (task.needs(), Instant::now(), Duration::ZERO);
        // The first try leaves out what the device most likely has still.
        let mut depth = match &task {
            Task::Key(request) => match **request {
                // It has just written this key's row and its whole path, for the approval.
                Request::PerformSigning(_) => MAX_DEPTH + 1,
                _ => BUSY_DEPTH,
            },
            _ => 0,
        };
        while started.elapsed() < PATIENCE {
            // So that a missing node is taken for an old one, and not for a false one.
            let as_of = match depth {
                0 => self.applied.load(Ordering::Acquire),
                _ => 0,
            };
            let record = match needs.key.filter(|_| depth <= MAX_DEPTH) {
                Some(certificate) => ledger::record(&self.store, certificate).await?,
                None => None,
            };
            let nodes = self.paths(&names(&needs), depth).await?;
            let asked = Decide {
                call: call.clone(),
                task: task.clone(),
                record,
                nodes,
                as_of,
            };
            match self.link.call(lane, &Command::Decide(asked.into())).await? {
                Decided::Now(reply) => return Ok(reply),
                Decided::Later(ticket) => {
                    return self.batches.collect(ticket).await.map_err(unwritten)?;
                }
                Decided::Stale if std::mem::take(&mut depth) > 0 => continue,
                Decided::Stale => self.batches.catch_up(false).await.map_err(unwritten)?,
                Decided::Closed => drop(Box::pin(self.open()).await.map_err(unwritten)?),
            }
            tokio::time::sleep(rest).await;
            rest = Duration::from_millis(200).min(2 * rest + Duration::from_millis(1));
        }
        Err(Code::Unavailable.because("the device is busy, or the key is in use"))
    }

    /// Gives the device the stored charter, which it takes only if that is its own.
    async fn open(&self) -> Fallible<Charter> {
        // Another process may change the charter in between.
        for _ in 0..3 {
            self.batches.catch_up(false).await?;
            let signed = stored_charter(&self.store).await?;
            if self.link.open(&signed).await? {
                return signed.unverified().context("the charter is malformed");
            }
        }
        Err(Forged("the charter is not the device's: someone has changed the database").into())
    }

    /// The stored nodes on the way to each name, from this depth down.
    async fn paths(&self, names: &[Digest], from: usize) -> Result<BTreeMap<String, Blob>, Error> {
        let mut nodes = BTreeMap::new();
        if from > MAX_DEPTH {
            return Ok(nodes);
        }
        for name in names.iter().map(Digest::to_string) {
            const { assert!(MAX_DEPTH == 8, "the query lists each depth") };
            let query = sql("SELECT place, node
                FROM (VALUES (0), (1), (2), (3), (4), (5), (6), (7), (8)) AS depths CROSS JOIN tree
                WHERE column1 >= $2 AND place = substr($1, 1, column1)");
            let query = query.bind(&*name).bind(from as i64);
            for row in self.store.rows(query).await? {
                nodes.insert(row.get("place")?, Blob(row.get("node")?));
            }
        }
        Ok(nodes)
    }
}

impl Relay for Host {
    fn record(&self, entry: Entry) -> Later<'_, Result<(), Error>> {
        Box::pin(async move {
            let event = serde_json::to_value(&entry).and_then(serde_json::from_value);
            let event = event.map_err(|error| Error::Log(error.to_string()))?;
            let call = Call {
                caller: entry.actor,
                source: entry.source,
                ..own_call()
            };
            let noted = self.ask(call, Task::Note(event), Lane::Free).await;
            noted
                .map(drop)
                .map_err(|refusal| Error::Log(refusal.message))
        })
    }

    fn checkpoint(&self) -> Later<'_, Fallible<()>> {
        Box::pin(self.batches.catch_up(true))
    }
}

/// The operator gets the cause, and the caller only the fact.
fn unwritten(cause: anyhow::Error) -> Refusal {
    tracing::error!("{cause:#}");
    Code::Unavailable.because("the device or the audit log is unavailable")
}
