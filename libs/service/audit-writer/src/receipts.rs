//! An entry, and the proof that it is under a checkpoint.

use anyhow::{Context, Result, ensure};
use muhar_database::{Store, sql};
use muhar_protocol::ResCode;
use muhar_protocol::api::{ArchivedReceipt, Receipt, Receipts};
use tlog_tiles::{Hash, prove_record};

use crate::stored_log::{STRETCH_LEVEL, size, time_of};
use crate::{StoredLog, stretches};

/// A receipt is asked for whole, and only the archive has part of it.
#[derive(Debug, thiserror::Error)]
#[error("the entry is in the log's archive")]
pub struct IsArchived;

impl StoredLog {
    /// For the newest signing of a transaction, on whichever node it was.
    pub async fn receipt_for(store: &Store, res_code: ResCode) -> Result<Option<Receipt>> {
        newest(Self::receipts_for(store, res_code).await?)
    }

    pub async fn receipt(&self, index: u64) -> Result<Receipt> {
        newest(self.receipts_at(index).await?)?.context("no receipt")
    }

    /// For each signing of a transaction. One that is being archived may come twice.
    pub async fn receipts_for(store: &Store, res_code: ResCode) -> Result<Receipts> {
        let query =
            sql("SELECT log, seq FROM audit_entries WHERE res_code = $1 AND res_code <> ''");
        let mut rows = store.rows(query.bind(res_code)).await?;
        rows.extend(stretches::signings(store, res_code).await?);
        let mut all = Receipts::default();
        for row in rows {
            let stored_log = Self::new(store, row.get("log")?);
            let own = stored_log.receipts_at(size(&row, "seq")?).await?;
            all.whole.extend(own.whole);
            all.archived.extend(own.archived);
        }
        Ok(all)
    }

    /// There is exactly one.
    pub async fn receipts_at(&self, index: u64) -> Result<Receipts> {
        let mut found = Receipts::default();
        let whole = self.whole_receipt(index).await;
        match self.object_of(index).await? {
            None => found.whole.push(whole?),
            Some(object) => {
                let (proof, checkpoint) = self.path(index, STRETCH_LEVEL).await?;
                found.archived.push(ArchivedReceipt {
                    object,
                    index,
                    proof,
                    checkpoint,
                });
            }
        }
        Ok(found)
    }

    async fn whole_receipt(&self, index: u64) -> Result<Receipt> {
        let entry = self.entries(index..index.saturating_add(1)).await?.pop();
        let entry = entry.with_context(|| format!("the log has no entry {index}"))?;
        let (proof, checkpoint) = self.path(index, 0).await?;
        Ok(Receipt {
            entry,
            index,
            proof,
            checkpoint,
        })
    }

    /// From the entry's subtree of this height up to the checkpoint, which is given too.
    async fn path(&self, index: u64, level: u8) -> Result<(Vec<String>, String)> {
        let (latest, covered) = self.checkpoint_covering(index + 1).await?;
        ensure!(
            index < covered,
            "no checkpoint covers the entry yet; is the service running?"
        );
        let is_below =
            |at: u8, position: u64| at < level && position >> (level - at) == index >> level;
        let path = self.with_hashes(|hashes| prove_record(covered, index, hashes), is_below);
        let path = path.await?;
        let above = path.iter().skip(level.into()).map(Hash::to_string);
        Ok((above.collect(), latest.checkpoint))
    }
}

/// Fails with [`IsArchived`] unless all are whole.
pub fn newest(receipts: Receipts) -> Result<Option<Receipt>> {
    ensure!(receipts.archived.is_empty(), IsArchived);
    let timed = |receipt: Receipt| Ok((time_of(&receipt.entry)?, receipt));
    let timed = receipts.whole.into_iter().map(timed);
    let newest = timed
        .collect::<Result<Vec<_>>>()?
        .into_iter()
        .max_by_key(|(time, _)| *time);
    Ok(newest.map(|(_, receipt)| receipt))
}
