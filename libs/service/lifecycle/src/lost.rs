//! The entries that exports have and a restored database has not (I10).

use std::collections::VecDeque;
use std::path::PathBuf;

use anyhow::{Context, Result, bail, ensure};
use jiff::Timestamp;
use muhar_audit::export::{Keys, Line, Reader};
use muhar_audit::{Entry, Event};
use muhar_audit_writer::{Log, StoredLog, Trace};
use muhar_database::{Statement, Store};
use muhar_protocol::{
    AspId, CertificateId, Digest, Factor, KeyId, OfficerName, Purpose, ResCode, TxnId, Username,
};
use serde::Deserialize;
use serde::de::IntoDeserializer;
use serde::de::value::Error;

const AT_ONCE: usize = 500;

/// The fields of an [`Entry`] that a catch-up may need.
#[derive(Deserialize)]
pub struct LostEntry {
    log: String,
    seq: u64,
    prev: Digest,
    pub(crate) time: Timestamp,
    event: String,
    outcome: String,
    pub account: Option<Username>,
    pub key_id: Option<KeyId>,
    pub certificate_id: Option<CertificateId>,
    pub asp: Option<AspId>,
    pub txn: Option<TxnId>,
    pub res_code: Option<ResCode>,
    pub purpose: Option<Purpose>,
    pub factor: Option<Factor>,
    pub application: Option<Digest>,
    pub failures: Option<u32>,
    pub revision: Option<i64>,
    #[serde(default)]
    pub reason: String,
    pub registration: Option<serde_json::Value>,
    #[serde(default)]
    pub officers: Vec<OfficerName>,
    pub(crate) charter: Option<Vec<String>>,
    pub serial: Option<String>,
    pub not_after: Option<Timestamp>,
    pub issuer: Option<CertificateId>,
    pub reference: Option<String>,
    pub effective: Option<Timestamp>,
}

/// Exports that are whole, and signed by this installation's logs.
pub(crate) struct Exports {
    keys: Keys,
    pub(crate) all: Vec<Export>,
}

pub(crate) struct Export {
    folder: PathBuf,
    pub(crate) log: String,
    pub(crate) entries: std::ops::Range<u64>,
    /// Of its first and its last entry.
    pub(crate) times: (Timestamp, Timestamp),
}

pub struct Lost<'a> {
    pub(crate) exports: &'a Exports,
    pub(crate) store: &'a Store,
}

/// One pass over what was lost, in order of time.
pub struct LostEntries(Vec<(Cursor, Option<LostEntry>)>);

struct Cursor {
    reader: Reader,
    stored_log: StoredLog,
    /// Of the entries that come next.
    stored: VecDeque<Trace>,
    /// Where the two histories part, once that is known.
    end: u64,
}

impl LostEntry {
    /// What was done. A refusal did nothing.
    pub fn event(&self) -> Option<Event> {
        let event: Result<_, Error> = Event::deserialize(self.event.as_str().into_deserializer());
        event.ok().filter(|_| self.outcome == "ok")
    }

    /// When it first happened, even if this entry is an earlier catch-up's.
    pub fn when(&self) -> Timestamp {
        self.effective.unwrap_or(self.time)
    }

    /// Starts the entry that says it again, so that the next catch-up needs only the new log.
    pub fn again(&self, event: Event) -> Entry {
        Entry {
            account: self.account.clone(),
            key_id: self.key_id,
            certificate_id: self.certificate_id,
            factor: self.factor,
            application: self.application,
            ..Entry::by_catch_up(event, self.when())
        }
    }
}

impl Line for LostEntry {
    fn place(&self) -> (&str, u64, Digest) {
        (&self.log, self.seq, self.prev)
    }
}

impl Exports {
    /// Reads each to its end, so that a bad one is found before anything is changed.
    pub(crate) fn check(folders: &[PathBuf], keys: Keys, service: &str) -> Result<Self> {
        let mut all = Vec::new();
        for folder in folders {
            let export = Export::check(folder.clone(), &keys, service);
            all.extend(export.with_context(|| format!("--catch-up {}", folder.display()))?);
        }
        all.sort_by_key(|export| export.entries.start);
        Ok(Self { keys, all })
    }
}

impl Export {
    fn check(folder: PathBuf, keys: &Keys, service: &str) -> Result<Option<Self>> {
        ensure!(
            folder.is_dir(),
            "it is not a directory; give one that `muhar audit export` wrote"
        );
        let mut reader = Reader::open(&folder, keys).with_context(|| {
            format!("it must be an export of this {service} service's log (for a node that joined after the backup, give its key to --log-key)")
        })?;
        let mut found: Option<Self> = None;
        while let Some(entry) = read(&mut reader)? {
            ensure!(
                entry.log.split('/').next() == Some(service),
                "it is of {}, which is another service's log",
                entry.log
            );
            let export = found.get_or_insert_with(|| Self {
                folder: folder.clone(),
                log: entry.log,
                entries: entry.seq..entry.seq,
                times: (entry.time, entry.time),
            });
            (export.entries.end, export.times.1) = (entry.seq + 1, entry.time);
        }
        Ok(found)
    }
}

impl Lost<'_> {
    /// Exports that overlap give an entry more than once, so acting on one twice must do no harm.
    pub async fn read(&self) -> Result<LostEntries> {
        let mut fronts = Vec::new();
        for export in &self.exports.all {
            let mut cursor = Cursor {
                reader: Reader::open(&export.folder, &self.exports.keys)?,
                stored_log: StoredLog::new(self.store, export.log.clone()),
                stored: VecDeque::new(),
                end: u64::MAX,
            };
            let first = cursor.next_lost().await?;
            fronts.push((cursor, first));
        }
        Ok(LostEntries(fronts))
    }

    /// For what is lost by the million: commits what `enter` makes of each, many at once. Gives how many.
    pub async fn enter_each(
        &self,
        log: &Log,
        enter: impl AsyncFn(&LostEntry) -> Result<Option<(Statement, Entry)>>,
    ) -> Result<usize> {
        let (mut entries, mut batch, mut count) = (self.read().await?, Vec::new(), 0);
        loop {
            let entry = entries.next().await?;
            if entry.is_none() || batch.len() == AT_ONCE {
                let (changes, entries): (Vec<_>, Vec<_>) = batch.drain(..).unzip();
                count += entries.len();
                log.commit(changes, entries).await?;
            }
            let Some(entry) = entry else { return Ok(count) };
            batch.extend(enter(&entry).await?);
        }
    }
}

impl LostEntries {
    pub async fn next(&mut self) -> Result<Option<LostEntry>> {
        let waiting = self.0.iter_mut().filter(|(_, front)| front.is_some());
        match waiting.min_by_key(|(_, front)| front.as_ref().map(|entry| entry.time)) {
            Some((cursor, front)) => Ok(std::mem::replace(front, cursor.next_lost().await?)),
            None => Ok(None),
        }
    }
}

impl Cursor {
    /// Each line holds the hash of the one before, so after two histories part no line is in both.
    async fn next_lost(&mut self) -> Result<Option<LostEntry>> {
        while let Some(entry) = read(&mut self.reader)? {
            if self.stored.is_empty() && entry.seq < self.end {
                self.stored = self.stored_log.traces(entry.seq).await?.into();
            }
            let stored = self.stored.pop_front();
            if stored.is_none_or(|stored| !stored.is(self.reader.line())) {
                self.stored.clear();
                self.end = self.end.min(entry.seq);
                return Ok(Some(entry));
            }
        }
        Ok(None)
    }
}

fn read(reader: &mut Reader) -> Result<Option<LostEntry>> {
    let mut damage = None;
    let entry = reader.read(&mut |fault| damage = damage.take().or(Some(fault)))?;
    match damage {
        Some(fault) => bail!("it is damaged: {fault}"),
        None => Ok(entry),
    }
}
