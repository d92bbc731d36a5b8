//! A log's head, and the HMAC that shows that this service made it.

use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use aws_lc_rs::constant_time::verify_slices_are_equal;
use muhar_audit::Frontier;
use muhar_protocol::mac_fields;
use tlog_tiles::{Hash, record_hash};
use zeroize::Zeroizing;

use crate::key_store::{Mark, Signer};
use crate::stored_log::size;
use crate::{KeyStore, StoredLog};

/// At start-up, this many of the newest entries are hashed again. An export's reader checks all.
pub const RECHECKED: u64 = 1024;

#[derive(Clone)]
pub(crate) struct Head {
    pub(crate) tree: Frontier,
    /// The newest leaf.
    pub(crate) last: Hash,
}

impl Head {
    pub(crate) fn empty() -> Self {
        Self {
            tree: Frontier::default(),
            last: Hash([0; 32]),
        }
    }

    pub(crate) fn mark(&self) -> Mark {
        (self.tree.size(), self.tree.root())
    }
}

/// A log that this process holds the secret of.
pub(crate) struct OwnLog {
    pub(crate) stored_log: StoredLog,
    pub(crate) origin: String,
    pub(crate) secret: Zeroizing<Vec<u8>>,
}

impl OwnLog {
    /// Gives the log's key too, if the key store has it.
    pub(crate) async fn open(
        stored_log: StoredLog,
        key_store: &KeyStore,
    ) -> Result<(Arc<Self>, Option<Signer>)> {
        let row = stored_log.row().await?;
        let origin: String = row.get("origin")?;
        // The nodes share their keys, so one could otherwise be made to continue another's log.
        ensure!(
            origin.starts_with(&format!("muhar/{}/", stored_log.name)),
            "its origin is another log's"
        );
        let verifier: String = row.get("key")?;
        let signer = key_store.signer_with(&origin, &verifier).await?;
        let secret = key_store.secret(&origin, row.get("secret")?).await;
        let secret = secret.context("it was kept with another token's key")?;
        let own_log = Self {
            stored_log,
            origin,
            secret,
        };
        Ok((Arc::new(own_log), signer))
    }

    /// The `head` column: the newest leaf, and the HMAC.
    pub(crate) fn stamp(&self, head: &Head) -> Vec<u8> {
        let (size, root) = head.mark();
        let fields = [
            b"muhar/1 log head",
            self.origin.as_bytes(),
            &size.to_be_bytes(),
            &root.0,
            &head.last.0,
        ];
        [head.last.0, mac_fields(&self.secret, &fields)].concat()
    }

    /// The stored head, if this service made it and it extends each of the marks.
    ///
    /// A mark among the archived entries cannot be proved, so a later one must stand for it.
    pub(crate) async fn head(&self, marks: &[Mark]) -> Result<Head> {
        let row = self.stored_log.row().await?;
        let stamp: Vec<u8> = row.get("head")?;
        let head = Head {
            tree: self.stored_log.frontier(size(&row, "size")?).await?,
            last: Hash(*stamp.first_chunk().context("its head is malformed")?),
        };
        let is_own = verify_slices_are_equal(&self.stamp(&head), &stamp).is_ok();
        ensure!(
            is_own,
            "its head was not written by this service: someone has changed the database"
        );
        let archived = self.stored_log.archived().await?;
        let is_provable = |mark: &&Mark| mark.0 >= archived;
        ensure!(
            marks.is_empty() || marks.iter().any(|mark| is_provable(&mark)),
            "its first {archived} entries are archived, and its anchor is older than that: an older token was put back"
        );
        for &mark in marks.iter().filter(is_provable) {
            let (size, anchored) = (head.tree.size(), mark.0);
            ensure!(
                size >= anchored,
                "it has {size} entries, and is shorter than its anchor of {anchored}: an older database was put back"
            );
            ensure!(
                self.stored_log.extends(head.mark(), mark).await?,
                "its first {anchored} entries are different from its anchor: this is another history"
            );
        }
        Ok(head)
    }

    /// Finds rows that were added after the head, or changed shortly before it.
    pub(crate) async fn check_rows(&self, head: &Head) -> Result<()> {
        let (stored_log, end) = (&self.stored_log, head.tree.size());
        // As a join, PostgreSQL would hold every entry against the size.
        let query = muhar_database::sql(
            "SELECT seq FROM audit_entries
            WHERE log = $1 AND seq >= (SELECT size FROM audit_logs WHERE name = $1) ORDER BY seq LIMIT 1",
        );
        if let Some(row) = stored_log.store.row(query.bind(stored_log.name())).await? {
            let seq: i64 = row.get("seq")?;
            bail!("entry {seq} was not written by this service");
        }
        let mut tree = stored_log.frontier(end.saturating_sub(RECHECKED)).await?;
        for entry in stored_log.entries(tree.size()..end).await? {
            tree.push(record_hash(entry.as_bytes()));
        }
        ensure!(
            (tree.size(), tree.root()) == head.mark(),
            "one of its newest entries was edited or deleted; `muhar audit export` and `verify` will show which"
        );
        Ok(())
    }
}
