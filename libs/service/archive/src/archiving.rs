//! Copies a log as far as its checkpoint, and then deletes from the database what is old.

use std::ops::Range;
use std::pin::pin;
use std::time::Instant;

use anyhow::{Context, Result, bail, ensure};
use futures_util::{StreamExt, TryStreamExt, stream};
use jiff::{SignedDuration, Timestamp};
use muhar_audit::export::Checkpoint;
use muhar_audit::{Frontier, Progress};
use muhar_audit_writer::{Latest, RECHECKED, STRETCH, Source, StoredLog};
use muhar_database::Error;
use tokio::task::spawn_blocking;

use crate::Archive;
use crate::archive::{overlapped, parse};
use crate::name::{self, Name};
use crate::object::{Object, Signed, checkpoint_of};

const RIVAL: &str = "another process is archiving this log";

pub struct Archived {
    /// How many of the log's entries the archive has.
    pub copied: u64,
    /// How many of those the database has no longer.
    pub deleted: u64,
}

struct Run<'a> {
    archive: &'a Archive,
    log: &'a StoredLog,
    checkpoint: Checkpoint,
}

impl Archive {
    /// It may be cut off at any point, and run again.
    pub async fn take(
        &self,
        log: &StoredLog,
        keep_days: u16,
        progress: Progress<'_>,
    ) -> Result<Archived> {
        let latest = log.latest().await?;
        let run = Run {
            archive: self,
            log,
            checkpoint: checkpoint_of(&latest.published.checkpoint, &latest.succession)?,
        };
        let (deleted, copied) = (log.archived().await?, run.checkpoint.size);
        if let Some(last) = log.object_of(deleted.saturating_sub(1)).await? {
            let found = self.require(&parse(&last)?).await;
            found.context("this is not the whole archive that the log has been moved to")?;
        }
        run.copy(deleted, latest, progress).await?;
        let before = Timestamp::now() - SignedDuration::from_hours(24 * i64::from(keep_days));
        run.delete(deleted, before, progress).await?;
        Ok(Archived {
            copied,
            deleted: log.archived().await?,
        })
    }
}

impl Run<'_> {
    /// The new head goes last, and only then do those that it extends go. Any other is of a history that
    /// a restore has lost, and stays.
    async fn copy(&self, deleted: u64, latest: Latest, progress: Progress<'_>) -> Result<()> {
        let (log, size) = (self.log, self.checkpoint.size);
        let mut earlier = Vec::new();
        for head in self.archive.list(&name::heads(log.name())).await? {
            if (deleted..=size).contains(&head.end)
                && name::root(&self.unmoved(head.end, log.frontier(head.end)).await?) == head.after
            {
                earlier.push(head);
            }
        }
        let start = earlier.iter().map(|head| head.end).max().unwrap_or(deleted);
        let (start, end) = (start - start % STRETCH, size - size % STRETCH);
        let stretches = stream::iter((start..end).step_by(STRETCH as usize));
        let copies = stretches.map(|first| self.keep(first..first + STRETCH, None));
        let mut copies = pin!(overlapped(copies));
        while let Some((name, _)) = copies.try_next().await? {
            progress(name.end - start, end - start);
        }
        let signed = Signed {
            checkpoint: latest.published.checkpoint,
            key: latest.published.key,
            succession: latest.succession,
        };
        let (head, _) = self.keep(end..size, Some(signed)).await?;
        for old in earlier.iter().filter(|old| **old != head) {
            self.archive.remove(old).await?;
        }
        Ok(())
    }

    /// The entries that a service hashes again when it starts always stay.
    async fn delete(&self, start: u64, before: Timestamp, progress: Progress<'_>) -> Result<()> {
        let end = self.checkpoint.size.saturating_sub(RECHECKED) / STRETCH * STRETCH;
        let stretches = stream::iter((start..end).step_by(STRETCH as usize));
        let copies = stretches.map(async |first| {
            let last = first + STRETCH - 1;
            if self.unmoved(last, self.log.time_at(last)).await? > before {
                return anyhow::Ok(None);
            }
            let (name, object) = self.keep(first..first + STRETCH, None).await?;
            Ok(Some(spawn_blocking(move || object.moved_to(&name)).await?))
        });
        let mut copies = pin!(overlapped(copies));
        while let Some(Some(moved)) = copies.try_next().await? {
            let started = Instant::now();
            match self.log.give_up(&moved).await {
                Err(Error::Conflict) => bail!(RIVAL),
                other => other?,
            }
            // SQLite has one writer at a time, and the service needs its turn.
            tokio::time::sleep(started.elapsed()).await;
            progress(moved.first + STRETCH - start, end - start);
        }
        Ok(())
    }

    /// Gives the object as it was read back, once its entries are proved to be under the checkpoint.
    async fn keep(&self, range: Range<u64>, signed: Option<Signed>) -> Result<(Name, Object)> {
        let object = Object {
            before: self.log.frontier(range.start).await?,
            lines: self
                .unmoved(range.start, self.log.entries(range.clone()))
                .await?,
            signed,
        };
        let log = self.log.name().to_owned();
        let ((name, after), object) = spawn_blocking(move || (object.name(&log), object)).await?;
        ensure!(
            after.size() == range.end && is_under(self.log, &self.checkpoint, &after).await?,
            "the stored entries {} to {} do not match their checkpoint; `muhar audit export` and `verify` will show which",
            range.start,
            range.end.saturating_sub(1)
        );
        let object = self.archive.keep(&name, object).await?;
        Ok((name, object))
    }

    /// Reads from that entry's stretch, so that entries which have just been moved are not taken for lost.
    async fn unmoved<T>(&self, entry: u64, read: impl Future<Output = Result<T>>) -> Result<T> {
        let outcome = read.await;
        ensure!(self.log.object_of(entry).await?.is_none(), RIVAL);
        outcome
    }
}

pub(crate) async fn is_under(
    log: &StoredLog,
    signed: &Checkpoint,
    tree: &Frontier,
) -> Result<bool> {
    log.extends((signed.size, signed.root), (tree.size(), tree.root()))
        .await
}
