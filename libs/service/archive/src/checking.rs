//! Reads every object that the database depends on.

use std::pin::pin;

use anyhow::{Context, Result, ensure};
use futures_util::{StreamExt, stream};
use muhar_audit::Progress;
use muhar_audit::export::Checkpoint;
use muhar_audit_writer::{STRETCH, Source, StoredLog};
use tokio::task::spawn_blocking;

use crate::Archive;
use crate::archive::{overlapped, parse};
use crate::archiving::is_under;
use crate::object::checkpoint_of;

/// Beyond this many faults, the store itself is the likely cause.
const MAX_FAULTS: usize = 100;

pub struct Checked {
    pub entries: u64,
    /// Each names an object.
    pub faults: Vec<String>,
}

impl Archive {
    pub async fn check(&self, log: &StoredLog, progress: Progress<'_>) -> Result<Checked> {
        let entries = log.archived().await?;
        let latest = log.latest().await?;
        let checkpoint = &checkpoint_of(&latest.published.checkpoint, &latest.succession)?;
        let stretches = stream::iter((0..entries).step_by(STRETCH as usize));
        let checks =
            stretches.map(async |first| (first, self.check_one(log, checkpoint, first).await));
        let (mut checks, mut faults) = (pin!(overlapped(checks)), Vec::new());
        while let Some((first, outcome)) = checks.next().await {
            let last = first + STRETCH - 1;
            faults.extend(
                outcome
                    .err()
                    .map(|fault| format!("entries {first} to {last}: {fault:#}")),
            );
            if faults.len() == MAX_FAULTS {
                faults.push(format!("entries after {last} were not checked"));
                break;
            }
            progress(last, entries);
        }
        Ok(Checked { entries, faults })
    }

    async fn check_one(&self, log: &StoredLog, checkpoint: &Checkpoint, first: u64) -> Result<()> {
        let name = log.object_of(first).await?;
        let name = parse(&name.context("the database has lost their object's name")?)?;
        let object = self.require(&name).await?;
        let tree = spawn_blocking(move || object.tree_at(u64::MAX)).await?;
        ensure!(
            tree.size() == first + STRETCH && is_under(log, checkpoint, &tree).await?,
            "the archive's object {name} is not under the log's checkpoint"
        );
        Ok(())
    }
}
