//! Reads one export, line by line, and says where it is damaged.

use std::fs::File;
use std::io::{BufRead, BufReader, Read};
use std::panic::resume_unwind;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use muhar_protocol::Digest;
use serde::de::DeserializeOwned;
use tlog_tiles::{Hash, record_hash};

use super::{CHECKPOINT, Checkpoint, ENTRIES, KEY, Keys, START, SUCCESSION};
use crate::Frontier;

/// Above the longest entry, which is an ASP's registration.
const MAX_LINE_BYTES: u64 = 1 << 20;
const BATCH_BYTES: u64 = 1 << 20;
const BATCH_LINES: usize = 4096;

/// An entry, with whichever of its fields a reader needs.
pub trait Line: DeserializeOwned {
    /// Its `log`, `seq` and `prev`.
    fn place(&self) -> (&str, u64, Digest);
}

pub struct Reader {
    pub folder: PathBuf,
    pub checkpoint: Checkpoint,
    tree: Frontier,
    pub first: u64,
    /// Checkpoints that the auditor kept, which the entries must pass through.
    pub kept: Vec<Checkpoint>,
    pub bytes: u64,
    pub bytes_read: u64,
    input: BufReader<File>,
    line: Vec<u8>,
    /// The `seq` that should come next, and the `prev` that it should have where that is known.
    expected: (u64, Option<Hash>),
    is_damaged: bool,
}

impl Reader {
    pub fn open(folder: &Path, keys: &Keys) -> Result<Self> {
        // One that the auditor cannot check adds nothing, and the key may be trusted without it.
        let succession = muhar_files::read(&folder.join(SUCCESSION));
        let extended = succession.and_then(|note| keys.with_successor(&note));
        let keys = extended.as_ref().unwrap_or(keys);
        let note = muhar_files::read(&folder.join(CHECKPOINT))?;
        let checkpoint = keys.open(&note).context("the checkpoint")?;
        if folder.join(KEY).exists() {
            let stated = muhar_files::read_text(&folder.join(KEY))?;
            ensure!(
                keys.includes(&stated),
                "its `key` file is not the trusted key"
            );
        }
        let tree = match folder.join(START).exists() {
            true => read_start(&muhar_files::read_text(&folder.join(START))?)
                .context("its `start` file is malformed")?,
            false => Frontier::default(),
        };
        let file =
            File::open(folder.join(ENTRIES)).with_context(|| format!("cannot read {ENTRIES}"))?;
        Ok(Self {
            folder: folder.into(),
            checkpoint,
            first: tree.size(),
            expected: (tree.size(), None),
            tree,
            kept: Vec::new(),
            bytes: file.metadata()?.len(),
            bytes_read: 0,
            input: BufReader::with_capacity(1 << 16, file),
            line: Vec::new(),
            is_damaged: false,
        })
    }

    /// The next entry that can be read. After the last, the checkpoint has been compared.
    pub fn read<T: Line>(&mut self, damage: &mut dyn FnMut(String)) -> Result<Option<T>> {
        loop {
            let mut line = std::mem::take(&mut self.line);
            if !self.fetch(&mut line)? {
                self.finish(damage);
                return Ok(None);
            }
            let record = self.place(&line, parse(&line), damage);
            self.line = line;
            if record.is_some() {
                return Ok(record);
            }
        }
    }

    /// The same for a megabyte or two of entries, which are parsed on every core.
    pub fn read_many<T: Line + Send>(
        &mut self,
        damage: &mut dyn FnMut(String),
    ) -> Result<Option<Vec<T>>> {
        let (mut lines, mut line, until) = (Vec::new(), Vec::new(), self.bytes_read + BATCH_BYTES);
        while self.bytes_read < until && lines.len() < BATCH_LINES && self.fetch(&mut line)? {
            lines.push(line.clone());
        }
        if lines.is_empty() {
            self.finish(damage);
            return Ok(None);
        }
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let parsed: Vec<_> = std::thread::scope(|threads| {
            let parse_all =
                |share: &[Vec<u8>]| share.iter().map(|line| parse(line)).collect::<Vec<_>>();
            let shares = lines.chunks(lines.len().div_ceil(cores));
            let running: Vec<_> = shares
                .map(|share| threads.spawn(move || parse_all(share)))
                .collect();
            let done = running.into_iter().map(|thread| thread.join());
            done.flat_map(|share| share.unwrap_or_else(|panic| resume_unwind(panic)))
                .collect()
        });
        let placed = lines
            .iter()
            .zip(parsed)
            .filter_map(|(line, parsed)| self.place(line, parsed, damage));
        Ok(Some(placed.collect()))
    }

    /// The entry that `read` last gave, exactly.
    pub fn line(&self) -> &[u8] {
        self.line.strip_suffix(b"\n").unwrap_or(&self.line)
    }

    fn fetch(&mut self, line: &mut Vec<u8>) -> Result<bool> {
        let more = next_line(&mut self.input, line);
        self.bytes_read += line.len() as u64;
        more.with_context(|| format!("cannot read {}", self.folder.display()))
    }

    fn compare_with_kept(&self, damage: &mut dyn FnMut(String)) {
        let is_contradicted =
            |kept: &&Checkpoint| kept.size == self.tree.size() && kept.root != self.tree.root();
        if let Some(size) = self.kept.iter().find(is_contradicted).map(|kept| kept.size) {
            let folder = self.folder.display();
            damage(format!(
                "{folder}: the first {size} entries are not those under the kept checkpoint"
            ));
        }
    }

    /// Adds a line to the tree, and checks that it follows the one before.
    fn place<T: Line>(
        &mut self,
        line: &[u8],
        (hash, record): (Hash, Option<T>),
        damage: &mut dyn FnMut(String),
    ) -> Option<T> {
        self.compare_with_kept(damage);
        self.tree.push(hash);
        let number = self.tree.size() - self.first;
        let (seq, prev) = self.expected;
        let own = self.checkpoint.origin.strip_prefix("muhar/");
        let own = own.and_then(|name| name.rsplit_once('/'));
        let record = record.filter(|record| own.is_some_and(|(log, _)| log == record.place().0));
        let found = record.as_ref().map(T::place);
        let found = found.map(|(_, seq, prev)| (seq, prev));
        self.expected = match found {
            Some((found, _)) => (found.saturating_add(1), Some(hash)),
            None => (seq.saturating_add(1), None),
        };
        let fault = match found {
            None if line.ends_with(b"\r\n") || line.first().is_some_and(|&byte| byte >= 0xef) => {
                format!(
                    "line {number} has a Windows line ending or a byte-order mark; an export must be copied byte for byte"
                )
            }
            None if !line.ends_with(b"\n") => {
                format!("line {number}, entry {seq}, is cut short or too long")
            }
            None => format!("line {number} should be entry {seq}, and is not an entry of this log"),
            Some((found, _)) if found > seq => {
                format!("line {number} holds entry {found}, so entry {seq} is missing or was moved")
            }
            Some((found, _)) if found < seq => {
                format!("line {number} holds entry {found}, which was inserted, repeated or moved")
            }
            Some((_, stated)) if prev.is_some_and(|prev| prev.0 != stated.0) => {
                format!(
                    "entry {} on line {} was edited, or else the `prev` of the line after it was",
                    seq - 1,
                    number - 1
                )
            }
            Some(_) if self.tree.size() == self.checkpoint.size + 1 => {
                format!("the checkpoint does not cover line {number}, or any after it")
            }
            Some(_) => return record,
        };
        self.report(damage, &fault);
        record
    }

    /// Compares the whole with the checkpoint.
    fn finish(&mut self, damage: &mut dyn FnMut(String)) {
        self.compare_with_kept(damage);
        let (found, signed) = (self.tree.size(), self.checkpoint.size);
        let fault = if found < signed {
            format!(
                "the checkpoint is for {signed} entries and the export ends after {found}: it was truncated, or entries were deleted"
            )
        } else if found > signed {
            format!(
                "the checkpoint is for {signed} entries and the export has {found}: entries were added"
            )
        } else if self.tree.root() != self.checkpoint.root && !self.is_damaged {
            format!(
                "the entries do not give the signed root: the last, entry {} on line {}, was edited, or an earlier one and every `prev` after it",
                found.saturating_sub(1),
                found - self.first
            )
        } else {
            return;
        };
        self.report(damage, &fault);
    }

    fn report(&mut self, damage: &mut dyn FnMut(String), fault: &str) {
        self.is_damaged = true;
        damage(format!("{}: {fault}", self.folder.display()));
    }
}

/// Replaces `line` with the next one and its newline. One that is too long comes in pieces.
pub fn next_line(input: &mut impl BufRead, line: &mut Vec<u8>) -> std::io::Result<bool> {
    line.clear();
    Ok(input.take(MAX_LINE_BYTES).read_until(b'\n', line)? > 0)
}

/// A line's leaf, and its entry if it is one.
fn parse<T: Line>(line: &[u8]) -> (Hash, Option<T>) {
    let leaf = line.strip_suffix(b"\n");
    let whole = leaf.filter(|leaf| leaf.ends_with(b"}"));
    let record = whole.and_then(|leaf| serde_json::from_slice(leaf).ok());
    (record_hash(leaf.unwrap_or(line)), record)
}

fn read_start(text: &str) -> Option<Frontier> {
    let mut lines = text.strip_suffix('\n')?.split('\n');
    let size = lines.next().filter(|size| !size.starts_with(['0', '+']))?;
    let peaks = lines.map(|line| Hash::parse_hash(line).ok());
    Frontier::new(size.parse().ok()?, peaks.collect::<Option<_>>()?)
}
