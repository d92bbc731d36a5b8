//! The host's half of the order of writes: store a batch, commit it, apply it, and only then answer.
//!
//! Every step can be repeated, so the service and an operator's command take turns with no lock.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use muhar_audit::Frontier;
use muhar_audit_writer::{Lines, StoredLog};
use muhar_database::{Error, Statement, Store, sql};
use muhar_lifecycle::Forged;
use muhar_protocol::api::{Code, Refusal};
use muhar_protocol::{Digest, Software};
use muhar_sam_core::device::{Closed, Command, Committed, Note, Sealed, Ticket};
use muhar_sam_core::{Answer, Write};
use muhar_sam_link::Lane;
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, sleep, timeout_at};

use super::Link;
use crate::writes::statements;

const MAX_WAITING: usize = 4096;
/// With other processes, for the database's head.
const MAX_RACES: usize = 20;
/// While the device has this many commands in hand, a batch may grow, so that its fixed cost stays
/// small. With fewer, the device would be idle before the callers that wait came back with more.
const BUSY: usize = 28;
const MAX_PAUSE: Duration = Duration::from_millis(40);
const OUT_OF_STEP: Forged = Forged(
    "the database is not where the device left it: it is older, or another's. Only `restore`, with the officers' order, goes on from there",
);

#[derive(Clone)]
pub(super) struct Batches(mpsc::Sender<Waiter>);

struct Waiter {
    /// With none, it waits for whatever the device has decided so far.
    ticket: Option<Ticket>,
    wants_checkpoint: bool,
    answer: Option<Answer>,
    turns: u8,
    reply: oneshot::Sender<Result<Answer>>,
}

struct Pump {
    link: Arc<Link>,
    store: Store,
    log: StoredLog,
    applied: Arc<AtomicU64>,
    /// What this process knows of the database: its batch and that one's number, and its log.
    at: Option<(Digest, u64)>,
    tree: Frontier,
    /// The last batch that this process stored.
    stored: Option<Closed>,
    pace: Duration,
    last_checkpoint: Option<Instant>,
    is_covered: bool,
}

impl Batches {
    pub(super) fn start(
        link: Arc<Link>,
        store: Store,
        log: StoredLog,
        applied: Arc<AtomicU64>,
        pace: Duration,
    ) -> Self {
        let (sender, queue) = mpsc::channel(MAX_WAITING);
        // A crash may have left entries that no checkpoint covers.
        let pump = Pump {
            link,
            store,
            log,
            applied,
            at: None,
            tree: Frontier::default(),
            stored: None,
            pace,
            last_checkpoint: None,
            is_covered: false,
        };
        tokio::spawn(pump.run(queue));
        Self(sender)
    }

    pub(super) async fn collect(&self, ticket: Ticket) -> Result<Answer> {
        self.wait(Some(ticket), false).await
    }

    /// Brings the database up to the device.
    pub(super) async fn catch_up(&self, wants_checkpoint: bool) -> Result<()> {
        self.wait(None, wants_checkpoint).await.map(drop)
    }

    async fn wait(&self, ticket: Option<Ticket>, wants_checkpoint: bool) -> Result<Answer> {
        let (reply, answer) = oneshot::channel();
        let waiter = Waiter {
            ticket,
            wants_checkpoint,
            answer: None,
            turns: 0,
            reply,
        };
        self.0
            .try_send(waiter)
            .map_err(|_| anyhow!("{MAX_WAITING} writes are already waiting"))?;
        answer.await.context("the writer has stopped")?
    }
}

impl Pump {
    async fn run(mut self, mut queue: mpsc::Receiver<Waiter>) {
        let (mut waiting, mut has_more) = (Vec::new(), false);
        loop {
            if waiting.is_empty() && !has_more {
                let due = self
                    .last_checkpoint
                    .filter(|_| !self.is_covered)
                    .map(|last| last + self.pace);
                let next = match due {
                    Some(due) => timeout_at(due, queue.recv()).await,
                    None => Ok(queue.recv().await),
                };
                match next {
                    Ok(None) => return,
                    next => waiting.extend(next.ok().flatten()),
                }
            }
            while waiting.len() < MAX_WAITING
                && let Ok(waiter) = queue.try_recv()
            {
                waiting.push(waiter);
            }
            let started = Instant::now();
            let turned = self.turn(&mut waiting).await;
            has_more = matches!(turned, Ok(true));
            if let Err(error) = &turned {
                (self.at, self.last_checkpoint) =
                    (None, self.last_checkpoint.map(|_| Instant::now()));
                let again = || {
                    error
                        .downcast_ref()
                        .map_or_else(|| anyhow!("{error:#}"), |&Forged(why)| Forged(why).into())
                };
                waiting
                    .drain(..)
                    .for_each(|waiter| drop(waiter.reply.send(Err(again()))));
            }
            for waiter in waiting.extract_if(.., |waiter| waiter.has_caught_up(has_more)) {
                waiter.finish();
            }
            while started.elapsed() < MAX_PAUSE && self.link.unanswered().await >= BUSY {
                sleep(Duration::from_millis(2)).await;
            }
        }
    }

    /// Applies the committed batch and stores the next in one commit, and has the device commit
    /// that one. Gives whether there was one, which the next turn must then apply.
    async fn turn(&mut self, waiting: &mut Vec<Waiter>) -> Result<bool> {
        let wants_checkpoint = waiting.iter().any(|waiter| waiter.wants_checkpoint);
        let mut last_seen = None;
        for _ in 0..MAX_RACES {
            let mut asking: Vec<_> = waiting
                .iter_mut()
                .filter(|waiter| waiter.ticket.is_some() && waiter.answer.is_none())
                .collect();
            let tickets = asking.iter().filter_map(|waiter| waiter.ticket).collect();
            let Sealed {
                committed,
                closed,
                answers,
            } = self.link.seal(tickets).await?;
            asking
                .iter_mut()
                .zip(answers)
                .for_each(|(waiter, answer)| waiter.answer = answer);

            let (was_read, at) = (self.at.is_none(), self.head().await?);
            let follows = |parent| {
                closed
                    .as_ref()
                    .is_some_and(|closed| closed.parent == parent)
            };
            // A restore's first batch follows the database, wherever the device has got to.
            let to_apply = committed
                .as_ref()
                .filter(|batch| batch.parent == at && !follows(at));
            let after = to_apply.map_or(at, |batch| batch.id);
            let (newest, is_followed) = (committed.as_ref().map(|batch| batch.id), follows(after));
            if newest != Some(after) && !is_followed {
                // Another process may have moved both on, between the two looks.
                match (
                    newest,
                    was_read && last_seen.replace((newest, at)) == Some((newest, at)),
                ) {
                    (None, _) => bail!(
                        "the device is blank; `order restore` or `order move` brings a SAM into it"
                    ),
                    (_, true) => bail!(OUT_OF_STEP),
                    _ => self.at = None,
                }
                continue;
            }
            ensure!(
                is_followed || closed.is_none(),
                "the device has begun a restore of another database; finish that, or restart the device to give it up"
            );
            let may_sign = newest == Some(after)
                && (wants_checkpoint
                    || self
                        .last_checkpoint
                        .is_none_or(|last| last.elapsed() >= self.pace));
            match self.store(to_apply, closed.as_ref(), may_sign).await {
                Err(error) if matches!(error.downcast_ref(), Some(Error::Conflict)) => {
                    self.at = None
                }
                stored => {
                    stored?;
                    for waiter in waiting.extract_if(.., |waiter| waiter.answer.is_some()) {
                        waiter.finish();
                    }
                    return self.commit(closed).await;
                }
            }
        }
        bail!("other processes keep writing to the database; a resident SAM has one host")
    }

    async fn store(
        &mut self,
        to_apply: Option<&Committed>,
        closed: Option<&Closed>,
        may_sign: bool,
    ) -> Result<()> {
        let (mut changes, mut lines) = (Vec::new(), None);
        if let Some(batch) = to_apply {
            let (writes, appended) = self.changes_of(batch).await?;
            self.is_covered &= appended.statements.len() == 1;
            (changes, lines) = (writes, Some(appended));
        }
        changes.extend(
            lines
                .iter_mut()
                .flat_map(|lines: &mut Lines| lines.statements.drain(..)),
        );
        if let Some(batch) = closed {
            let is_there =
                sql("UPDATE device_head SET number = number WHERE batch = $1").bind(batch.parent);
            let insert = sql("INSERT INTO batches VALUES ($1, $2, $3) ON CONFLICT DO NOTHING");
            changes.extend([
                is_there.guarded(),
                insert
                    .bind(batch.id)
                    .bind(batch.number as i64)
                    .bind(&batch.encrypted[..]),
            ]);
        }
        let signs = may_sign && !self.is_covered;
        if signs {
            let Note {
                key,
                text,
                signature,
            } = self.link.demand(Lane::First, &Command::Checkpoint).await?;
            changes.push(self.log.take_checkpoint(&key, &text, &signature)?.0);
        }
        if !changes.is_empty() {
            self.store.commit(changes).await?;
        }
        if let Some((batch, lines)) = to_apply.zip(lines) {
            self.at = Some((batch.id, batch.number));
            self.applied.store(batch.number, Ordering::Release);
            lines.count();
        }
        if signs {
            (self.is_covered, self.last_checkpoint) = (true, Some(Instant::now()));
        }
        Ok(())
    }

    async fn commit(&mut self, closed: Option<Closed>) -> Result<bool> {
        let Some(batch) = closed else {
            return Ok(false);
        };
        let command = Command::Commit(self.stored.insert(batch).id);
        match self.link.demand::<()>(Lane::First, &command).await {
            // Another process has committed it, or is doing so.
            Err(error)
                if error
                    .downcast_ref()
                    .is_some_and(|refusal: &Refusal| refusal.code == Code::Expired) =>
            {
                Ok(true)
            }
            committed => committed.map(|()| true),
        }
    }

    /// The batch that the database has last applied.
    async fn head(&mut self) -> Result<Digest> {
        if let Some((batch, _)) = self.at {
            return Ok(batch);
        }
        let row = self
            .store
            .row(sql("SELECT batch, number FROM device_head"))
            .await?;
        let row = row.context(
            "the database is a single-process SAM's; `order move` brings one into a device",
        )?;
        let (batch, number) = (
            row.parse("batch")?,
            row.decode("number", |number: i64| number.try_into())?,
        );
        self.applied.store(number, Ordering::Release);
        (self.at, self.tree) = (Some((batch, number)), Frontier::default());
        Ok(batch)
    }

    async fn changes_of(&mut self, batch: &Committed) -> Result<(Vec<Statement>, Lines)> {
        let encrypted = match self.stored.take().filter(|stored| stored.id == batch.id) {
            Some(stored) => Some(stored.encrypted.0),
            None => {
                let row = self
                    .store
                    .row(sql("SELECT encrypted FROM batches WHERE id = $1").bind(batch.id))
                    .await?;
                row.map(|row| row.get("encrypted")).transpose()?
            }
        };
        let opened = encrypted.and_then(|encrypted| batch.open(&Software, &encrypted));
        let Some((opened, lines, head)) = opened else {
            self.at = None;
            // Another process deletes it when it applies it.
            return Err(if self.head().await? == batch.parent {
                OUT_OF_STEP.into()
            } else {
                Error::Conflict.into()
            });
        };
        let advance = sql(
            "UPDATE device_head SET time = $1, batch = $2, number = $3, sealed = $4 WHERE batch = $5",
        );
        let advance = advance
            .bind(opened.time.to_string())
            .bind(batch.id)
            .bind(batch.number as i64)
            .bind(&head[..]);
        let forget = sql("DELETE FROM batches WHERE number <= $1").bind(batch.number as i64);
        let mut changes = vec![advance.bind(batch.parent).guarded(), forget];
        for write in &opened.writes {
            changes.extend(statements(write));
            if let Write::Succession(note) = write {
                changes.push(
                    self.log
                        .take_key(&note.key, &note.text, &note.signature)
                        .await?,
                );
            }
        }
        for (place, node) in opened.nodes {
            let put =
                sql("INSERT INTO tree VALUES ($1, $2) ON CONFLICT (place) DO UPDATE SET node = $2");
            changes.push(put.bind(place).bind(&node[..]));
        }
        if self.tree.size() != opened.first {
            self.tree = self.log.frontier(opened.first).await?;
        }
        Ok((changes, self.log.append(&mut self.tree, lines)?))
    }
}

impl Waiter {
    /// After a turn. What was open when it came is closed by its second turn, and applied by its third.
    fn has_caught_up(&mut self, has_more: bool) -> bool {
        self.turns = self.turns.saturating_add(1);
        self.ticket.is_none() && (!has_more || self.turns >= 3)
    }

    fn finish(self) {
        let answer = self.answer.unwrap_or(Ok(Box::default()));
        // A caller that has gone needs no answer.
        let _ = self.reply.send(Ok(answer));
    }
}
