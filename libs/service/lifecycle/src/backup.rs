//! The backup file: lines of JSON that hold a whole database, and last the token's signature.

use std::fs::{self, File, OpenOptions};
use std::io::{BufRead, BufReader, BufWriter, Read, Seek, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use aws_lc_rs::digest::{self, SHA256};
use jiff::Timestamp;
use muhar_audit::{Entry, Event};
use muhar_custody::Charter;
use muhar_database::{Piece, Value, sql};
use muhar_protocol::{Blob, Digest, Signed, Software, Statement, Unsigned};
use serde::{Deserialize, Serialize};

use crate::{Node, Service};

const FORMAT: u8 = 1;
/// Above the longest row, which is a transaction with its request and response.
const MAX_LINE_BYTES: u64 = 16 << 20;

#[derive(Deserialize, Serialize)]
#[serde(rename_all = "snake_case")]
enum Line {
    MuharBackup {
        format: u8,
        tables: usize,
        time: Timestamp,
    },
    Table(String),
    Row(Vec<Cell>),
    End(Signed<End>),
}

#[derive(Deserialize, Serialize)]
#[serde(untagged)]
enum Cell {
    Integer(i64),
    Text(String),
    Bytes([Blob; 1]),
}

#[derive(Deserialize, Serialize)]
struct End {
    /// Of every line before this one.
    hash: Digest,
}

impl Statement for End {
    const LABEL: &str = "muhar/1 backup";
}

pub(crate) async fn write<S: Service>(node: &Node, out: &Path) -> Result<()> {
    muhar_files::ensure_absent(out)?;
    let draft = out.with_added_extension("part");
    let cannot_write = || format!("cannot write {}", out.display());
    // One that an interrupted backup left is of no use.
    let _ = fs::remove_file(&draft);
    let file = OpenOptions::new()
        .write(true)
        .create_new(true)
        .mode(0o600)
        .open(&draft);
    let mut file = BufWriter::new(file.with_context(cannot_write)?);
    let mut hash = digest::Context::new(&SHA256);
    let entry = Entry::by_operator(Event::BackupStarted);
    let time = entry.time;
    node.log.record(entry).await?;
    node.log.finish().await?;

    let mut put = |line: &Line| {
        let text = serde_json::to_string(line)? + "\n";
        hash.update(text.as_bytes());
        file.write_all(text.as_bytes()).with_context(cannot_write)
    };
    put(&Line::MuharBackup {
        format: FORMAT,
        tables: S::SCHEMA.migrations.len(),
        time,
    })?;
    let take = |piece| match piece {
        Piece::Table(name) => put(&Line::Table(name)),
        Piece::Row(values) => put(&Line::Row(values.into_iter().map(Cell::from).collect())),
    };
    node.store().snapshot(&S::SCHEMA, take).await?;
    let hash = Digest(hash.finish().as_ref().try_into()?);
    let end = match node.device() {
        // A device signs nothing on its host's word. The head inside vouches for the rows.
        Some(_) => Unsigned::new(&End { hash }).leave(),
        None => node.key_store()?.state(&End { hash }).await?,
    };
    writeln!(file, "{}", serde_json::to_string(&Line::End(end))?)
        .and_then(|()| file.flush())
        .and_then(|()| file.get_ref().sync_all())
        .with_context(cannot_write)?;

    let rows = Backup::check(&draft)?.rows;
    fs::rename(&draft, out).with_context(cannot_write)?;
    // No entry: every restore would lose it, and seem to an auditor to have forked the log.
    let note = sql("UPDATE charter SET backed_up = $1").bind(time);
    node.store().commit([note]).await?;
    let out = out.display();
    eprintln!("Wrote {rows} rows to {out}, and read them back.");
    Ok(())
}

/// A backup that is whole, and unless it is a resident SAM's, signed by its installation.
pub struct Backup {
    pub charter: Charter,
    pub time: Timestamp,
    pub rows: u64,
    /// A resident SAM's: when its device sealed the head that it holds.
    pub(crate) head_time: Option<Timestamp>,
    pub(crate) tables: usize,
    file: File,
    hash: Digest,
}

impl Backup {
    pub fn check(path: &Path) -> Result<Self> {
        let check = || {
            let file = open_to_read_twice(path)?;
            let (mut reader, tables, time) = Reader::open(&file)?;
            let (mut table, mut charter, mut head_time, mut rows) = (String::new(), None, None, 0);
            while let Some(piece) = reader.next()? {
                match piece {
                    Piece::Table(name) => table = name,
                    Piece::Row(values) => {
                        rows += 1;
                        match (&*table, &values[..]) {
                            ("charter", [_, Value::Text(signed), ..]) => {
                                charter = serde_json::from_str(signed).ok()
                            }
                            ("device_head", [Value::Text(time), ..]) => {
                                head_time = time.parse().ok()
                            }
                            _ => {}
                        }
                    }
                }
            }
            let charter = Charter::self_signed(&Software, &charter.context("it has no charter")?)?;
            let (end, hash) = reader.end.context("it has no end")?;
            let end = match charter.device {
                Some(_) => end.unverified(),
                None => end.verify_using(&Software, &charter.key),
            };
            ensure!(
                end.is_some_and(|end| end.hash == hash),
                "it was changed after it was made; a backup must be copied byte for byte"
            );
            Ok(Self {
                charter,
                time,
                rows,
                head_time,
                tables,
                file,
                hash,
            })
        };
        check().with_context(|| format!("cannot use the backup {}", path.display()))
    }

    /// The notes in which its logs name their keys. The backup's signature covers them.
    pub(crate) fn successions(&self) -> Result<Vec<String>> {
        let mut next = self.pieces()?;
        let starts_logs = |piece| matches!(piece, Piece::Table(name) if name == "audit_logs");
        while next()?.is_some_and(|piece| !starts_logs(piece)) {}
        let mut notes = Vec::new();
        while let Some(Piece::Row(mut row)) = next()? {
            if let Some(Value::Text(note)) = row.pop() {
                notes.push(note);
            }
        }
        Ok(notes)
    }

    /// Reads it again. The last call fails if the file is no longer the one that was checked.
    pub(crate) fn pieces(&self) -> Result<impl FnMut() -> Result<Option<Piece>>> {
        let (mut reader, checked) = (Reader::open(&self.file)?.0, self.hash);
        Ok(move || {
            let piece = reader.next()?;
            ensure!(
                reader.end.as_ref().is_none_or(|(_, hash)| *hash == checked),
                "the backup changed while it was read"
            );
            Ok(piece)
        })
    }
}

/// What comes through a pipe is kept in a temporary file, which has no name.
fn open_to_read_twice(path: &Path) -> Result<File> {
    let mut given = muhar_files::open(path)?;
    let kind = given.metadata()?.file_type();
    if kind.is_file() || kind.is_dir() {
        return Ok(given);
    }
    let name = std::env::temp_dir().join(format!("muhar-{}", Digest::random()));
    let mut keep = || {
        let mut options = OpenOptions::new();
        options.read(true).write(true).create_new(true).mode(0o600);
        let mut copy = options.open(&name)?;
        fs::remove_file(&name)?;
        std::io::copy(&mut given, &mut copy).map(|_| copy)
    };
    keep().context("cannot copy it to the temporary directory, which TMPDIR names")
}

struct Reader {
    input: BufReader<File>,
    hash: digest::Context,
    number: u64,
    /// The last line, and the hash of those before it.
    end: Option<(Signed<End>, Digest)>,
}

impl Reader {
    /// Gives the version of its tables, and its time.
    fn open(mut file: &File) -> Result<(Self, usize, Timestamp)> {
        file.rewind()?;
        let input = BufReader::with_capacity(1 << 16, file.try_clone()?);
        let mut reader = Self {
            input,
            hash: digest::Context::new(&SHA256),
            number: 0,
            end: None,
        };
        match reader.line() {
            Ok(Line::MuharBackup {
                format: FORMAT,
                tables,
                time,
            }) => Ok((reader, tables, time)),
            Ok(Line::MuharBackup { .. }) => bail!("it is from a later release"),
            _ => bail!(
                "it does not start as a Muhar backup; if it is compressed or encrypted, undo that first"
            ),
        }
    }

    fn next(&mut self) -> Result<Option<Piece>> {
        if self.end.is_some() {
            return Ok(None);
        }
        match self.line()? {
            Line::Table(name) => Ok(Some(Piece::Table(name))),
            Line::Row(cells) => Ok(Some(Piece::Row(
                cells.into_iter().map(Value::from).collect(),
            ))),
            Line::End(end) => {
                let rest = self.input.fill_buf()?;
                ensure!(rest.is_empty(), "something follows its last line");
                self.end = Some((end, Digest(self.hash.clone().finish().as_ref().try_into()?)));
                Ok(None)
            }
            Line::MuharBackup { .. } => bail!("line {} is damaged", self.number),
        }
    }

    fn line(&mut self) -> Result<Line> {
        let mut text = Vec::new();
        let mut input = (&mut self.input).take(MAX_LINE_BYTES);
        input.read_until(b'\n', &mut text)?;
        self.number += 1;
        let number = self.number;
        ensure!(text.ends_with(b"\n"), "it is cut short at line {number}");
        let line = serde_json::from_slice(&text).ok();
        let line = line.with_context(|| format!("line {number} is damaged"))?;
        if !matches!(line, Line::End(_)) {
            self.hash.update(&text);
        }
        Ok(line)
    }
}

impl From<Value> for Cell {
    fn from(value: Value) -> Self {
        match value {
            Value::Integer(number) => Self::Integer(number),
            Value::Text(text) => Self::Text(text),
            Value::Bytes(bytes) => Self::Bytes([Blob(bytes)]),
        }
    }
}

impl From<Cell> for Value {
    fn from(cell: Cell) -> Self {
        match cell {
            Cell::Integer(number) => Self::Integer(number),
            Cell::Text(text) => Self::Text(text),
            Cell::Bytes([Blob(bytes)]) => Self::Bytes(bytes),
        }
    }
}
