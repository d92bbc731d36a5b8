//! Reads one export, line by line, and says where it is damaged.

use std::fs::File;
use std::io::BufReader;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use muhar_audit::Frontier;
use tlog_tiles::{Hash, record_hash};

use crate::record::next_line;
use crate::verify::Findings;
use crate::{CHECKPOINT, Checkpoint, ENTRIES, KEY, Keys, Record, START, SUCCESSION};

pub(crate) struct Reader {
    pub(crate) folder: PathBuf,
    pub(crate) checkpoint: Checkpoint,
    pub(crate) tree: Frontier,
    pub(crate) first: u64,
    /// Checkpoints that the auditor kept, which the entries must pass through.
    pub(crate) kept: Vec<Checkpoint>,
    pub(crate) bytes: u64,
    pub(crate) bytes_read: u64,
    input: BufReader<File>,
    line: Vec<u8>,
    /// The `seq` that should come next, and the `prev` that it should have where that is known.
    expected: (u64, Option<Hash>),
    is_damaged: bool,
}

impl Reader {
    pub(crate) fn open(folder: &Path, keys: &Keys) -> Result<Self> {
        // One that the auditor cannot check adds nothing, and the key may be trusted without it.
        let succession = muhar_config::read(&folder.join(SUCCESSION));
        let extended = succession.and_then(|note| keys.with_successor(&note));
        let keys = extended.as_ref().unwrap_or(keys);
        let checkpoint = keys
            .open(&muhar_config::read(&folder.join(CHECKPOINT))?)
            .context("the checkpoint")?;
        if folder.join(KEY).exists() {
            let stated = muhar_config::read_text(&folder.join(KEY))?;
            ensure!(
                keys.includes(&stated),
                "its `key` file is not the trusted key"
            );
        }
        let tree = match folder.join(START).exists() {
            true => read_start(&muhar_config::read_text(&folder.join(START))?)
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
    pub(crate) fn next(&mut self, damage: &mut Findings) -> Result<Option<Record>> {
        loop {
            let is_contradicted =
                |kept: &&Checkpoint| kept.size == self.tree.size() && kept.root != self.tree.root();
            if let Some(size) = self.kept.iter().find(is_contradicted).map(|kept| kept.size) {
                damage.add(format!(
                    "{}: the first {size} entries are not those under the kept checkpoint",
                    self.folder.display()
                ));
            }
            let more = next_line(&mut self.input, &mut self.line);
            if !more.with_context(|| format!("cannot read {}", self.folder.display()))? {
                self.compare_with_checkpoint(damage);
                return Ok(None);
            }
            self.bytes_read += self.line.len() as u64;
            if let Some(record) = self.check_line(damage) {
                return Ok(Some(record));
            }
        }
    }

    fn check_line(&mut self, damage: &mut Findings) -> Option<Record> {
        let leaf = self.line.strip_suffix(b"\n");
        let hash = record_hash(leaf.unwrap_or(&self.line));
        self.tree.push(hash);
        let (number, (seq, prev)) = (self.tree.size() - self.first, self.expected);
        let record = leaf
            .filter(|leaf| leaf.ends_with(b"}"))
            .and_then(|leaf| serde_json::from_slice::<Record>(leaf).ok());
        let own = self
            .checkpoint
            .origin
            .strip_prefix("muhar/")
            .and_then(|name| name.rsplit_once('/'));
        let record = record.filter(|record| own.is_some_and(|(log, _)| log == record.log));
        self.expected = match &record {
            Some(record) => (record.seq.saturating_add(1), Some(hash)),
            None => (seq.saturating_add(1), None),
        };
        let fault = match &record {
            None if self.line.ends_with(b"\r\n")
                || self.line.first().is_some_and(|&byte| byte >= 0xef) =>
            {
                format!(
                    "line {number} has a Windows line ending or a byte-order mark; an export must be copied byte for byte"
                )
            }
            None if leaf.is_none() => {
                format!("line {number}, entry {seq}, is cut short or too long")
            }
            None => format!("line {number} should be entry {seq}, and is not an entry of this log"),
            Some(record) if record.seq > seq => format!(
                "line {number} holds entry {}, so entry {seq} is missing or was moved",
                record.seq
            ),
            Some(record) if record.seq < seq => format!(
                "line {number} holds entry {}, which was inserted, repeated or moved",
                record.seq
            ),
            Some(record) if prev.is_some_and(|prev| prev.0 != record.prev.0) => {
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

    fn compare_with_checkpoint(&mut self, damage: &mut Findings) {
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

    fn report(&mut self, damage: &mut Findings, fault: &str) {
        self.is_damaged = true;
        damage.add(format!("{}: {fault}", self.folder.display()));
    }
}

fn read_start(text: &str) -> Option<Frontier> {
    let mut lines = text.strip_suffix('\n')?.split('\n');
    let size = lines
        .next()
        .filter(|size| !size.starts_with(['0', '+']))?
        .parse()
        .ok()?;
    Frontier::new(
        size,
        lines
            .map(|line| Hash::parse_hash(line).ok())
            .collect::<Option<_>>()?,
    )
}
