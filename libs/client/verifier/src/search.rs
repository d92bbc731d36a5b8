//! Finds entries in exports. It verifies nothing.

use std::fs::File;
use std::io::{BufReader, Write};
use std::path::PathBuf;

use anyhow::{Context, Result};
use muhar_audit::export::{ENTRIES, next_line};
use muhar_protocol::{KeyId, Username};

use crate::{Period, Record};

const COLUMNS: [&str; 12] = [
    "time_ist", "log", "seq", "event", "outcome", "account", "asp", "txn", "actor", "key_id",
    "res_code", "hashes",
];
/// The table has room for the first few columns.
const WIDTHS: [usize; 8] = [19, 6, 6, 21, 17, 14, 12, 0];

/// An entry must match all that is set.
#[derive(Default)]
pub struct Filter {
    pub account: Option<Username>,
    pub key_id: Option<KeyId>,
    /// A `txn` or a `resCode`.
    pub txn: Option<String>,
    pub event: Option<String>,
    pub period: Period,
}

#[derive(Clone, Copy, Eq, PartialEq)]
pub enum Format {
    Table,
    /// The entries' own lines.
    Json,
    Csv,
}

/// Gives the number of matches.
pub fn search(
    folders: &[PathBuf],
    filter: &Filter,
    format: Format,
    output: &mut impl Write,
) -> Result<u64> {
    let (mut line, mut matches) = (Vec::new(), 0);
    write_row(output, format, COLUMNS.map(String::from))?;
    for path in folders.iter().map(|folder| folder.join(ENTRIES)) {
        let file = File::open(&path).with_context(|| format!("cannot read {}", path.display()))?;
        let (mut input, mut number) = (BufReader::new(file), 0);
        while next_line(&mut input, &mut line)? {
            number += 1;
            let record = serde_json::from_slice::<Record>(&line).ok();
            let record = record
                .with_context(|| format!("line {number} of {} is not an entry", path.display()))?;
            if filter.admits(&record) {
                matches += 1;
                match format {
                    Format::Json => output.write_all(&line)?,
                    _ => write_row(output, format, cells(record))?,
                }
            }
        }
    }
    output.flush()?;
    Ok(matches)
}

impl Filter {
    fn admits(&self, record: &Record) -> bool {
        let account = self.account.as_ref().map(Username::as_str);
        (account.is_none() || account == record.account.as_deref())
            && (self.key_id.is_none() || self.key_id == record.key_id)
            && (self.txn.is_none() || self.txn == record.txn || self.txn == record.res_code)
            && (self.event.is_none() || self.event.as_ref() == Some(&record.event))
            && self.period.holds(record.time)
    }
}

fn cells(record: Record) -> [String; 12] {
    let hashes = record.documents.iter().map(|each| each.hash.to_string());
    let hashes: Vec<_> = hashes.collect();
    [
        record.time_in_ist(),
        record.log,
        record.seq.to_string(),
        record.event,
        record.outcome,
        record.account.unwrap_or_default(),
        record.asp.unwrap_or_default(),
        record.txn.unwrap_or_default(),
        record.actor,
        record.key_id.map(|id| id.to_string()).unwrap_or_default(),
        record.res_code.unwrap_or_default(),
        hashes.join(" "),
    ]
}

fn write_row(output: &mut impl Write, format: Format, cells: [String; 12]) -> Result<()> {
    // The export may be anyone's, so no cell may steer a terminal or start a formula.
    let cells = cells.map(|cell| cell.escape_debug().to_string());
    match format {
        Format::Json => {}
        Format::Table => {
            let pad = |(cell, width): (&String, usize)| format!("{cell:width$}");
            let padded: Vec<_> = cells.iter().zip(WIDTHS).map(pad).collect();
            writeln!(output, "{}", padded.join("  ").trim_end())?;
        }
        Format::Csv => {
            let inert = |cell: String| match cell.trim_start().starts_with(['=', '+', '-', '@']) {
                true => format!("'{cell}"),
                false => cell,
            };
            let mut row = csv::Writer::from_writer(Vec::new());
            row.write_record(cells.map(inert))?;
            output.write_all(&row.into_inner()?)?;
        }
    }
    Ok(())
}
