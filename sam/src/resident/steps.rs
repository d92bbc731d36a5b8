//! What an operator's commands ask of the device: the ceremony, orders, a restore and a move.

use anyhow::{Context, Result, bail, ensure};
use jiff::Timestamp;
use muhar_audit_writer::Later;
use muhar_custody::{Action, Aim, Brief, Charter, OrderFile, SignedOrder, Terms};
use muhar_database::{Error, Row, Statement, sql};
use muhar_lifecycle::{Resident, Step, stored_charter};
use muhar_protocol::api::Code;
use muhar_protocol::{Blob, Digest, Signed};
use muhar_sam_core::device::{Command, LogHead, MAX_GRANTS, Stage, Start, Task};
use muhar_sam_link::Lane;
use muhar_terminal::progress_bar;
use tokio::task::JoinSet;

use super::Host;
use crate::calls::own_call;
use crate::ledger;

/// A single-process log's `head` column: its newest leaf, and an HMAC.
const STAMP_BYTES: usize = 64;

impl Resident for Host {
    fn charter(&self) -> Later<'_, Result<Charter>> {
        Box::pin(self.open())
    }

    fn brief(&self, action: Action) -> Later<'_, Result<Signed<Brief>>> {
        Box::pin(async {
            self.link
                .demand(Lane::Quick, &Command::Brief(action.into()))
                .await
        })
    }

    fn carry_out(&self, step: Step) -> Later<'_, Result<()>> {
        Box::pin(async {
            let task = match step {
                Step::Found(terms) => return self.found(terms).await,
                Step::Recover(order) => return self.recover(order).await,
                Step::Obey(order) => Task::Obey(order),
                Step::Activate => Task::Activate,
                Step::Retire => Task::Retire,
                Step::StrikeOff(transcript, time) => Task::StrikeOff(transcript, time),
                Step::EndRecovery => {
                    return self
                        .demand(Task::EndRecovery)
                        .await
                        .and(self.tidy().await.map(drop));
                }
            };
            self.demand(task).await
        })
    }

    fn tidy(&self) -> Later<'_, Result<Vec<String>>> {
        Box::pin(self.link.demand(Lane::Slow, &Command::Tidy))
    }
}

impl Host {
    async fn demand(&self, task: Task) -> Result<()> {
        Ok(self.ask(own_call(), task, Lane::Slow).await.map(drop)?)
    }

    async fn found(&self, terms: Terms) -> Result<()> {
        if self.link.status().await?.installation.is_none() {
            ensure!(
                !self.log.exists().await?,
                "the database is already in use, and Muhar never overwrites"
            );
            let charter =
                sql("INSERT INTO charter SELECT 0, '', 0 WHERE NOT EXISTS (SELECT 1 FROM charter)");
            self.store.commit([charter, no_head_yet()]).await?;
            self.demand(Task::Found(terms, self.log.name().into()))
                .await?;
        }
        // One that was cut short after its commit has only to be applied.
        self.open().await?;
        self.tidy().await.map(drop)
    }

    async fn recover(&self, order: SignedOrder) -> Result<()> {
        let status = self.link.status().await?;
        let has_begun = status.stage != Stage::Serving && self.batches.catch_up(true).await.is_ok();
        let is_move = matches!(
            OrderFile(order.clone()).action()?,
            Action::Recover {
                aim: Aim::Move { .. },
                ..
            }
        );
        if is_move && !has_begun {
            ensure!(
                status.installation.is_none(),
                "the device is in use, so this order is done or is not for it"
            );
            self.begin_move(order).await?;
        } else if !has_begun {
            let row = self
                .store
                .row(sql("SELECT sealed FROM device_head"))
                .await?;
            let head = Start::Head(Blob(
                row.context("the database is not a resident SAM's")?
                    .get("sealed")?,
            ));
            self.demand(Task::Recover(
                order,
                stored_charter(&self.store).await?,
                head,
            ))
            .await?;
        }
        match self.link.status().await?.stage {
            Stage::Moving => self
                .import()
                .await
                .context("the move is under way; run this again to finish it"),
            _ => Ok(()),
        }
    }

    /// First it spoils each log's HMAC, so that no single-process node can write any more.
    async fn begin_move(&self, order: SignedOrder) -> Result<()> {
        self.fence(true).await?;
        let begin = async {
            let row = self
                .store
                .row(sql("SELECT * FROM audit_logs WHERE name = $1").bind(self.log.name()))
                .await?;
            let (row, tree) = (
                row.context("there is no such log; check audit.node")?,
                self.log.frontier(self.log.size().await?).await?,
            );
            let stamp: Vec<u8> = row.get("head")?;
            let &[last, mac] = stamp.as_chunks().0 else {
                bail!("the log's head is malformed");
            };
            let peaks = Blob(tree.peaks().iter().flat_map(|peak| peak.0).collect());
            let log = LogHead {
                origin: row.get("origin")?,
                size: tree.size(),
                last: Digest(last),
                peaks,
            };
            let start = Start::Log {
                log,
                secret: Blob(row.get("secret")?),
                mac: Digest(mac),
            };
            self.demand(Task::Recover(
                order,
                stored_charter(&self.store).await?,
                start,
            ))
            .await
        };
        let begun = begin.await;
        // A batch is stored before it is committed, so with none stored, none can be on its way to NVRAM.
        let is_untouched = async || {
            let stored = self
                .store
                .row(sql(
                    "SELECT 1 AS one FROM batches UNION SELECT 1 FROM device_head WHERE number > 0",
                ))
                .await;
            stored.is_ok_and(|row| row.is_none())
        };
        if begun.is_err() && is_untouched().await {
            self.fence(false).await?;
            return begun.context("nothing has moved, and the SAM can be started as it was");
        }
        begun.context("the move may have begun; run this again")
    }

    async fn fence(&self, is_on: bool) -> Result<()> {
        let mut changes = vec![if is_on {
            no_head_yet()
        } else {
            sql("DELETE FROM device_head")
        }];
        for row in self
            .store
            .rows(sql("SELECT name, head FROM audit_logs"))
            .await?
        {
            let (name, old): (String, Vec<u8>) = (row.get("name")?, row.get("head")?);
            let new = [&old[..old.len().min(STAMP_BYTES)], &[0][..is_on.into()]].concat();
            let update = sql("UPDATE audit_logs SET head = $2 WHERE name = $1 AND head = $3");
            changes.push(update.bind(name).bind(&new[..]).bind(&old[..]).guarded());
        }
        match self.store.commit(changes).await {
            Err(Error::Conflict) => bail!("the SAM is running; stop each of its nodes first"),
            other => Ok(other?),
        }
    }

    /// Has the device take up each record and each used grant. One that it has already does no harm.
    async fn import(&self) -> Result<()> {
        let total = self
            .store
            .row(sql("SELECT count(*) AS count FROM keys"))
            .await?;
        let total: i64 = total.context("no count")?.get("count")?;
        let (mut show, mut done, mut after) = (progress_bar("Moving keys")?, 0, String::new());
        let mut under_way = JoinSet::new();
        loop {
            let query =
                sql("SELECT * FROM keys WHERE key_id > $1 ORDER BY key_id LIMIT 64").bind(&*after);
            let keys = ledger::keys(&self.store, query).await?;
            for (id, key) in keys.clone() {
                let host = self.clone();
                under_way.spawn(async move {
                    (
                        id,
                        host.ask(own_call(), Task::Import(key), Lane::Quick).await,
                    )
                });
            }
            // The next page is read while the last of this one wait for their batch.
            while under_way.len() > keys.len()
                && let Some(ended) = under_way.join_next().await
            {
                match ended? {
                    (id, Err(refusal)) if refusal.code == Code::Tampered => {
                        eprintln!("Left behind, because its record does not open: the key {id}")
                    }
                    (_, answer) => drop(answer?),
                }
                done += 1;
            }
            show(done, total.try_into()?);
            let Some((last, _)) = keys.last() else {
                break;
            };
            after = last.to_string();
        }
        after.clear();
        loop {
            let query = sql("SELECT * FROM used_grants WHERE id > $1 ORDER BY id LIMIT $2")
                .bind(&*after)
                .bind(MAX_GRANTS as i64);
            let read = |row: &Row| Ok((row.parse("id")?, row.time("expires")?));
            let grants = self
                .store
                .rows(query)
                .await?
                .iter()
                .map(read)
                .collect::<Result<Vec<(_, Timestamp)>, Error>>()?;
            let Some(&(last, _)) = grants.last() else {
                return Ok(());
            };
            after = muhar_protocol::GrantId::to_string(&last);
            self.demand(Task::ImportGrants(grants)).await?;
        }
    }
}

/// The row that a first batch follows.
fn no_head_yet() -> Statement {
    let insert = sql(
        "INSERT INTO device_head SELECT '', $1, 0, $2 WHERE NOT EXISTS (SELECT 1 FROM device_head)",
    );
    insert.bind(Digest::default()).bind(&[][..])
}
