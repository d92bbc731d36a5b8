//! What stays in the database of entries that have moved to the archive.
//!
//! They move in stretches, each a complete subtree. Its root and the hashes above it stay, so a service
//! goes on, and proves all that it signs, without the archive.

use anyhow::{Context, Result};
use muhar_database::{Error, Row, Statement, Store, sql};
use muhar_files::SettingPath;
use muhar_protocol::ResCode;
use serde::Deserialize;
use tlog_tiles::{Hash, record_hash};

use crate::StoredLog;
use crate::stored_log::{STRETCH, size};

/// For each service's migration. A stretch's `seq` and `hashes` are those of its last entry.
pub const ARCHIVE_TABLES: &str = "
    CREATE TABLE audit_stretches (
        log TEXT NOT NULL, seq BIGINT NOT NULL, object TEXT NOT NULL, hashes BYTEA NOT NULL,
        fingerprints BYTEA NOT NULL, PRIMARY KEY (log, seq));
    CREATE TABLE audit_signings (res_code BYTEA NOT NULL, log TEXT NOT NULL, seq BIGINT NOT NULL);
    CREATE INDEX audit_signings_by_res_code ON audit_signings (res_code);";

/// The start of a leaf's hash. It tells apart two histories that the same key has signed.
type Fingerprint = [u8; 4];

/// The `[audit.archive]` table of a service's settings.
#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ArchiveSettings {
    pub folder: Option<SettingPath>,
    /// Of an S3 bucket, in path style.
    pub url: Option<String>,
    pub region: Option<String>,
    pub credentials_file: Option<SettingPath>,
    pub ca_certificates: Option<SettingPath>,
    /// How long an entry stays in the database as well.
    #[serde(default = "thirty")]
    pub keep_days: u16,
}

/// As much of an entry as the database has.
pub enum Trace {
    Line(String),
    Archived(Fingerprint),
}

/// A stretch that has been read back from the archive.
pub struct Moved {
    pub first: u64,
    pub object: String,
    pub leaves: Vec<Hash>,
    /// The last leaf, and the root of each subtree that it completes.
    pub hashes: Vec<Hash>,
}

impl Trace {
    pub fn is(&self, line: &[u8]) -> bool {
        match self {
            Self::Line(own) => own.as_bytes() == line,
            Self::Archived(own) => *own == fingerprint(&record_hash(line)),
        }
    }
}

impl StoredLog {
    /// How many of its first entries are only in the archive.
    pub async fn archived(&self) -> Result<u64> {
        let query = sql("SELECT seq FROM audit_stretches WHERE log = $1 ORDER BY seq DESC LIMIT 1");
        let last = rows(&self.store, query.bind(self.name())).await?.pop();
        last.map_or(Ok(0), |row| Ok(size(&row, "seq")? + 1))
    }

    /// The name of the object that has this entry, if the database has not.
    pub async fn object_of(&self, index: u64) -> Result<Option<String>> {
        let row = self.stretch(index).await?;
        Ok(row.map(|row| row.get("object")).transpose()?)
    }

    /// Of some entries from this one on: at least one, unless the log ends before it.
    pub async fn traces(&self, first: u64) -> Result<Vec<Trace>> {
        let end = (first | (STRETCH - 1)) + 1;
        let lines = self.entries(first..end).await?;
        let Some(row) = self.stretch(first).await? else {
            return Ok(lines.into_iter().map(Trace::Line).collect());
        };
        let all: Vec<u8> = row.get("fingerprints")?;
        let rest = all.as_chunks().0.iter().skip((first % STRETCH) as usize);
        Ok(rest.copied().map(Trace::Archived).collect())
    }

    /// Deletes the entries. A conflict means that another process has.
    pub async fn give_up(&self, moved: &Moved) -> Result<(), Error> {
        let (first, last) = (moved.first as i64, (moved.first + STRETCH - 1) as i64);
        let its = |statement: Statement| statement.bind(self.name()).bind(first).bind(last);
        let hashes: Vec<_> = moved.hashes.iter().flat_map(|hash| hash.0).collect();
        let fingerprints: Vec<_> = moved.leaves.iter().flat_map(fingerprint).collect();
        let note =
            sql("INSERT INTO audit_stretches VALUES ($1, $2, $3, $4, $5) ON CONFLICT DO NOTHING")
                .bind(self.name())
                .bind(last)
                .bind(&*moved.object)
                .bind(&hashes[..])
                .bind(&fingerprints[..]);
        let delete = sql("DELETE FROM audit_entries WHERE log = $1 AND seq BETWEEN $2 AND $3");
        let mut changes = vec![note.guarded(), its(delete)];
        let signings = sql("SELECT res_code, seq FROM audit_entries
            WHERE log = $1 AND seq BETWEEN $2 AND $3 AND length(res_code) > 0");
        for row in self.store.rows(its(signings)).await? {
            let insert = sql("INSERT INTO audit_signings VALUES ($1, $2, $3)")
                .bind(&row.parse::<ResCode>("res_code")?.0[..])
                .bind(self.name())
                .bind(row.get::<i64>("seq")?);
            changes.push(insert.deferred());
        }
        self.store.commit(changes).await
    }

    /// The row of the stretch that has this entry.
    pub(crate) async fn stretch(&self, index: u64) -> Result<Option<Row>> {
        let last = i64::try_from(index | (STRETCH - 1)).context("no log is so long")?;
        let query = sql("SELECT * FROM audit_stretches WHERE log = $1 AND seq = $2");
        Ok(rows(&self.store, query.bind(self.name()).bind(last))
            .await?
            .pop())
    }
}

/// Each row has a `log` and a `seq`.
pub(crate) async fn signings(store: &Store, res_code: ResCode) -> Result<Vec<Row>, Error> {
    let query = sql("SELECT log, seq FROM audit_signings WHERE res_code = $1");
    rows(store, query.bind(&res_code.0[..])).await
}

/// An export migrates nothing, so it may meet a database from before these tables.
async fn rows(store: &Store, query: Statement) -> Result<Vec<Row>, Error> {
    match store.rows(query).await {
        Err(_) if !store.has_table("audit_stretches").await? => Ok(Vec::new()),
        outcome => outcome,
    }
}

fn fingerprint(&Hash([a, b, c, d, ..]): &Hash) -> Fingerprint {
    [a, b, c, d]
}

fn thirty() -> u16 {
    30
}
