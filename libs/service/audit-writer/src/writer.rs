//! Numbers entries and adds them to the tree, many to a commit.

use std::sync::{Arc, LazyLock};
use std::time::Duration;

use muhar_audit::{Entry, Event, Frontier, Outcome};
use muhar_database::{Error, Statement, sql};
use muhar_protocol::ResCode;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use tlog_tiles::{Hash, record_hash};
use tokio::sync::{Notify, mpsc, oneshot};
use tokio::time::{Instant, sleep_until};

use crate::KeyStore;
use crate::head::{Head, OwnLog};

const MAX_GROUP: usize = 256;
/// While the token has a backlog, commits start no closer than this. The wait then costs no throughput,
/// and on a fast disk they would otherwise be so small that their fixed cost took the processor.
const PACE: Duration = Duration::from_millis(8);
/// An operator's command writes to the same log as its service, and either may get in first.
const MAX_RACES: usize = 100;

pub(crate) struct Job {
    pub(crate) changes: Vec<Statement>,
    pub(crate) entries: Vec<Entry>,
    pub(crate) reply: oneshot::Sender<Result<(), Error>>,
}

pub(crate) struct Writer {
    pub(crate) own_log: Arc<OwnLog>,
    pub(crate) key_store: KeyStore,
    /// The newest head that is known to be durable.
    pub(crate) head: Head,
    pub(crate) grown: Arc<Notify>,
}

impl Writer {
    pub(crate) async fn run(mut self, mut queue: mpsc::Receiver<Job>) {
        let mut waiting = Vec::new();
        while queue.recv_many(&mut waiting, MAX_GROUP).await > 0 {
            let next = Instant::now() + PACE;
            let mut groups = vec![std::mem::take(&mut waiting)];
            while let Some(mut group) = groups.pop() {
                match self.commit(&group).await {
                    // Numbers have no gaps, so a group stands or falls whole. Halving finds the
                    // member whose guard failed.
                    Err(Error::Conflict) if group.len() > 1 => {
                        groups.extend([group.split_off(group.len() / 2), group])
                    }
                    // A caller that has gone needs no answer.
                    outcome => group
                        .into_iter()
                        .for_each(|job| drop(job.reply.send(outcome.clone()))),
                }
            }
            self.grown.notify_one();
            if matches!(&self.key_store, KeyStore::Token(token) if token.has_backlog()) {
                sleep_until(next).await;
            }
        }
    }

    pub(crate) async fn commit(&mut self, group: &[Job]) -> Result<(), Error> {
        let unwritable = |cause: &dyn std::fmt::Display| Error::Log(format!("{cause:#}"));
        for _ in 0..MAX_RACES {
            let (head, statements) = self.append(group);
            match self.own_log.stored_log.store.commit(statements).await {
                Ok(()) => {
                    self.head = head;
                    let entries = group.iter().flat_map(|job| &job.entries);
                    entries.for_each(|entry| count((entry.event, entry.outcome)));
                    return Ok(());
                }
                Err(Error::Conflict) => {}
                // If it did reach the disk, the next commit's guard will find that out.
                Err(error) => return Err(unwritable(&error)),
            }
            let stored = self.stored_head().await;
            let stored = stored.map_err(|error| unwritable(&error))?;
            if stored.mark() == self.head.mark() {
                return Err(Error::Conflict);
            }
            self.head = stored;
        }
        Err(unwritable(
            &"other processes keep writing to it; give each node its own audit.node",
        ))
    }

    /// While this process was idle, a command may have written so much that its head is now archived.
    async fn stored_head(&self) -> anyhow::Result<Head> {
        let (log, mut marks) = (&self.own_log.stored_log, vec![self.head.mark()]);
        if self.head.tree.size() < log.archived().await? {
            marks.extend(
                self.key_store
                    .anchors(log.name())
                    .await?
                    .into_iter()
                    .flatten(),
            );
        }
        self.own_log.head(&marks).await
    }

    fn append(&self, group: &[Job]) -> (Head, Vec<Statement>) {
        let name = self.own_log.stored_log.name();
        let mut head = self.head.clone();
        let mut rows = Vec::new();
        for entry in group.iter().flat_map(|job| &job.entries) {
            let (seq, prev) = (head.tree.size(), hex::encode(head.last.0));
            let fields = serde_json::to_string(entry).expect("an entry is plain data");
            let rest = &fields[1..];
            let line = format!(r#"{{"v":1,"log":"{name}","seq":{seq},"prev":"{prev}",{rest}"#);
            head.last = record_hash(line.as_bytes());
            let event = (entry.event, entry.outcome);
            rows.push(row(
                name,
                &mut head.tree,
                head.last,
                line,
                event,
                entry.res_code,
            ));
        }
        let advance =
            sql("UPDATE audit_logs SET size = $2, head = $3 WHERE name = $1 AND head = $4")
                .bind(name)
                .bind(head.tree.size() as i64)
                .bind(&self.own_log.stamp(&head)[..])
                .bind(&self.own_log.stamp(&self.head)[..]);
        let changes = group.iter().flat_map(|job| job.changes.iter().cloned());
        let statements = [advance.guarded()].into_iter().chain(changes).chain(rows);
        (head, statements.collect())
    }
}

/// Adds a line's leaf to the tree, and gives the statement that stores it.
pub(crate) fn row(
    log: &str,
    tree: &mut Frontier,
    leaf: Hash,
    line: String,
    event: (Event, Outcome),
    res_code: Option<ResCode>,
) -> Statement {
    let seq = tree.size() as i64;
    let hashes: Vec<_> = tree.push(leaf).iter().flat_map(|hash| hash.0).collect();
    let res_code = res_code.filter(|_| event == (Event::Signed, Outcome::Ok));
    sql("INSERT INTO audit_entries VALUES ($1, $2, $3, $4, $5)")
        .bind(log)
        .bind(seq)
        .bind(line)
        .bind(&hashes[..])
        .bind(res_code.map(|code| code.to_string()).unwrap_or_default())
        .deferred()
}

/// Durable entries, by event and outcome.
pub static EVENTS: LazyLock<Family<[(&str, String); 2], Counter>> = LazyLock::new(Family::default);

pub(crate) fn count((event, outcome): (Event, Outcome)) {
    fn word(value: impl serde::Serialize) -> String {
        serde_json::json!(value).as_str().unwrap_or_default().into()
    }
    let labels = [("event", word(event)), ("outcome", word(outcome))];
    EVENTS.get_or_create(&labels).inc();
}
