//! One log as its database holds it. Nothing read here is believed until a hash or an HMAC says so.

use std::cell::RefCell;
use std::collections::HashMap;
use std::ops::Range;
use std::time::Duration;

use anyhow::{Context, Result};
use jiff::Timestamp;
use muhar_audit::Frontier;
use muhar_database::{Row, Store, sql};
use muhar_protocol::api::Published;
use tlog_tiles::{Hash, HashReader, prove_tree, split_stored_hash_index};

/// The tables of a service's logs, for its first migration.
///
/// `hashes` holds the leaf's hash and those of the subtrees that it completes. `res_code` is set only
/// on entries that a receipt can be asked for by it.
pub const TABLES: &str = "
    CREATE TABLE audit_logs (
        name TEXT PRIMARY KEY, origin TEXT NOT NULL, key TEXT NOT NULL, secret BYTEA NOT NULL,
        size BIGINT NOT NULL, head BYTEA NOT NULL,
        checkpoint TEXT NOT NULL, checkpoint_size BIGINT NOT NULL, succession TEXT NOT NULL);
    CREATE TABLE audit_entries (
        log TEXT NOT NULL, seq BIGINT NOT NULL, entry TEXT NOT NULL, hashes BYTEA NOT NULL,
        res_code TEXT NOT NULL, PRIMARY KEY (log, seq));
    CREATE INDEX audit_entries_by_res_code ON audit_entries (res_code) WHERE res_code <> '';";

/// Entries are archived in stretches: subtrees of this height, and so of this many.
pub(crate) const STRETCH_LEVEL: u8 = 10;
pub const STRETCH: u64 = 1 << STRETCH_LEVEL;

/// A running service's checkpoint comes within a second.
const CHECKPOINT_POLLS: u32 = 60;
const POLL_INTERVAL: Duration = Duration::from_millis(50);

#[derive(Clone)]
pub struct StoredLog {
    pub(crate) store: Store,
    pub(crate) name: String,
}

impl StoredLog {
    pub fn new(store: &Store, name: String) -> Self {
        Self {
            store: store.clone(),
            name,
        }
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    /// The latest checkpoint of each node's log.
    pub async fn published(store: &Store) -> Result<Vec<Published>> {
        let query = sql("SELECT * FROM audit_logs ORDER BY name");
        store.rows(query).await?.iter().map(published).collect()
    }

    /// The note in which each node's log names its keys.
    pub async fn successions(store: &Store) -> Result<Vec<String>> {
        let rows = store.rows(sql("SELECT succession FROM audit_logs")).await?;
        rows.iter().map(|row| Ok(row.get("succession")?)).collect()
    }

    /// The note in which the log's first key names its standby key.
    pub async fn succession(&self) -> Result<String> {
        Ok(self.row().await?.get("succession")?)
    }

    pub async fn exists(&self) -> Result<bool> {
        let query = sql("SELECT name FROM audit_logs WHERE name = $1").bind(&*self.name);
        Ok(self.store.row(query).await?.is_some())
    }

    /// How many entries are stored, whether or not a checkpoint covers them yet.
    pub async fn size(&self) -> Result<u64> {
        size(&self.row().await?, "size")
    }

    /// When its newest entry was made.
    pub async fn newest_time(&self) -> Result<Timestamp> {
        let size = self.size().await?;
        let newest = self.entries(size.saturating_sub(1)..size).await?.pop();
        time_of(&newest.context("the log has lost its newest entry")?)
    }

    pub async fn time_at(&self, index: u64) -> Result<Timestamp> {
        let entry = self.entries(index..index + 1).await?.pop();
        time_of(&entry.with_context(|| format!("entry {index} is missing"))?)
    }

    /// Waits up to three seconds for a checkpoint of this size. Gives the latest, with its size.
    pub async fn checkpoint_covering(&self, wanted: u64) -> Result<(Published, u64)> {
        let mut row = self.row().await?;
        for _ in 0..CHECKPOINT_POLLS {
            if size(&row, "checkpoint_size")? >= wanted {
                break;
            }
            tokio::time::sleep(POLL_INTERVAL).await;
            row = self.row().await?;
        }
        Ok((published(&row)?, size(&row, "checkpoint_size")?))
    }

    pub async fn entries(&self, range: Range<u64>) -> Result<Vec<String>> {
        let query = sql(
            "SELECT entry FROM audit_entries WHERE log = $1 AND seq >= $2 AND seq < $3 ORDER BY seq",
        );
        let query = query
            .bind(&*self.name)
            .bind(i64::try_from(range.start)?)
            .bind(i64::try_from(range.end)?);
        let rows = self.store.rows(query).await?;
        rows.iter().map(|row| Ok(row.get("entry")?)).collect()
    }

    /// Of the tree as it was at this size.
    pub async fn frontier(&self, size: u64) -> Result<Frontier> {
        let mut peaks = Vec::new();
        for level in (0..62).rev().filter(|level| size >> level & 1 == 1) {
            peaks.push(self.hash(level, (size >> level) - 1).await?);
        }
        Frontier::new(size, peaks).context("the log's size is absurd")
    }

    /// Whether the tree `new` starts with the tree `old`. Each is a size and a root.
    pub async fn extends(&self, new: (u64, Hash), old: (u64, Hash)) -> Result<bool> {
        if old.0 == 0 || new.0 <= old.0 {
            return Ok(old.0 == 0 || new == old);
        }
        let prove = |hashes: &Hashes| prove_tree(new.0, old.0, hashes);
        let proof = self.with_hashes(prove, |_, _| false).await?;
        Ok(tlog_tiles::check_tree(&proof, new.0, new.1, old.0, old.1).is_ok())
    }

    pub(crate) async fn row(&self) -> Result<Row> {
        let name = self.name();
        let query = sql("SELECT * FROM audit_logs WHERE name = $1").bind(name);
        self.store.row(query).await?.with_context(|| {
            format!("there is no log {name}; check audit.node, or make it with `muhar audit init`")
        })
    }

    /// The provers do not wait for a database, so each runs twice: first to say what it needs.
    pub(crate) async fn with_hashes<T>(
        &self,
        prove: impl Fn(&Hashes) -> Result<T, tlog_tiles::Error>,
        is_unwanted: impl Fn(u8, u64) -> bool,
    ) -> Result<T> {
        let mut hashes = Hashes::default();
        prove(&hashes)?;
        let mut needed = hashes.0.into_inner();
        for (index, hash) in &mut needed {
            let (level, position) = split_stored_hash_index(*index);
            if !is_unwanted(level, position) {
                *hash = self.hash(level, position).await?;
            }
        }
        hashes = Hashes(needed.into());
        Ok(prove(&hashes)?)
    }

    async fn hash(&self, level: u8, position: u64) -> Result<Hash> {
        let seq = ((position + 1) << level) - 1;
        let query = sql("SELECT hashes FROM audit_entries WHERE log = $1 AND seq = $2");
        let query = query.bind(&*self.name).bind(i64::try_from(seq)?);
        let row = match self.store.row(query).await? {
            None if (seq + 1).is_multiple_of(STRETCH) => self.stretch(seq).await?,
            found => found,
        };
        let row = row.with_context(|| format!("entry {seq} is missing"))?;
        let hashes: Vec<u8> = row.get("hashes")?;
        let hash = hashes.as_chunks().0.get(usize::from(level));
        let hash = hash.with_context(|| format!("entry {seq} has lost its hashes"))?;
        Ok(Hash(*hash))
    }
}

#[derive(Default)]
pub(crate) struct Hashes(RefCell<HashMap<u64, Hash>>);

impl HashReader for Hashes {
    fn read_hashes(&self, indexes: &[u64]) -> Result<Vec<Hash>, tlog_tiles::Error> {
        let mut known = self.0.borrow_mut();
        let read = |&index| *known.entry(index).or_insert(Hash([0; 32]));
        Ok(indexes.iter().map(read).collect())
    }
}

pub(crate) fn size(row: &Row, column: &str) -> Result<u64> {
    Ok(row.decode(column, |size: i64| size.try_into())?)
}

pub(crate) fn time_of(entry: &str) -> Result<Timestamp> {
    let mut entry: serde_json::Value = serde_json::from_str(entry)?;
    Ok(serde_json::from_value(entry["time"].take())?)
}

fn published(row: &Row) -> Result<Published> {
    Ok(Published {
        log: row.get("name")?,
        key: row.get("key")?,
        checkpoint: row.get("checkpoint")?,
    })
}
