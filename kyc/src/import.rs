//! `muhar kyc import`: existing accounts, from CSV as spreadsheets save it.

use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use csv::{ReaderBuilder, StringRecord, Trim};
use muhar_audit::{Entry, Event};
use muhar_esign::KycData;
use muhar_protocol::Username;

use crate::Settings;
use crate::account::Account;
use crate::listing::{Listed, Seen};
use crate::operator::Desk;

const REQUIRED: [&str; 7] = [
    "username",
    "name",
    "mobile",
    "address",
    "state",
    "postal_code",
    "kyc_type",
];
const OPTIONAL: [&str; 5] = ["email", "pan", "date_of_birth", "gender", "country"];
const SYNONYMS: [(&str, &str); 6] = [
    ("dob", "date_of_birth"),
    ("pincode", "postal_code"),
    ("mobilenumber", "mobile"),
    ("pannumber", "pan"),
    ("stateprovince", "state"),
    ("ekyctype", "kyc_type"),
];
/// A commit holds the database, so the running service must not wait long for one.
const BATCH: usize = 500;

#[derive(Default)]
pub struct Imported {
    /// In a dry run, or if there is any fault, those that would be added.
    pub new: usize,
    /// Rows that an earlier run imported.
    pub present: usize,
    /// By the spreadsheet's row number. If there is any, nothing was imported.
    pub faults: Vec<(usize, String)>,
    pub notes: Vec<String>,
}

type Row = (usize, Result<(Username, KycData)>);

pub async fn import(settings: Settings, file: &Path, is_dry_run: bool) -> Result<Imported> {
    let mut report = Imported::default();
    let rows = read(&muhar_config::read(file)?, &mut report.notes)
        .with_context(|| file.display().to_string())?;
    if settings.sms.is_none() {
        report
            .notes
            .push("There is no [sms] table yet. The holders need an SMS to set their PINs.".into());
    }
    Desk::with(&settings, async |desk| {
        let (mut seen, mut new) = (Seen::new(&desk.identifiers), Vec::new());
        for (number, row) in rows {
            let noted = row.and_then(|row| {
                seen.note(&format!("row {number}"), &row.0, &row.1)
                    .map(|()| row)
            });
            let (username, data) = match noted {
                Ok(row) => row,
                Err(fault) => {
                    report.faults.push((number, format!("{fault:#}")));
                    continue;
                }
            };
            match seen.obstacle(&username, &data).await? {
                None => new.push((username, data)),
                Some(_)
                    if desk
                        .vault
                        .get::<Account>(username.as_str())
                        .await?
                        .is_some_and(|account| account.data == data) =>
                {
                    report.present += 1
                }
                Some(obstacle) => report.faults.push((number, obstacle)),
            }
        }
        report.new = new.len();
        for batch in new
            .chunks(BATCH)
            .filter(|_| !is_dry_run && report.faults.is_empty())
        {
            let (mut changes, mut entries) = (Vec::new(), Vec::new());
            for (username, data) in batch {
                changes.extend(
                    desk.insertion(
                        username,
                        Account {
                            data: data.clone(),
                            ..Account::default()
                        },
                    )
                    .await?,
                );
                entries.push(
                    Entry::by_operator(Event::AccountAdded)
                        .account(username.clone())
                        .reason("imported"),
                );
            }
            desk.node
                .log
                .commit(changes, entries)
                .await
                .context("the import stopped part-way; run it again, and it will go on")?;
        }
        Ok(report)
    })
    .await
}

fn read(bytes: &[u8], notes: &mut Vec<String>) -> Result<Vec<Row>> {
    ensure!(
        !bytes.starts_with(b"PK\x03\x04") && !bytes.starts_with(b"\xd0\xcf\x11\xe0"),
        "this is a workbook; save its sheet as CSV UTF-8"
    );
    let text = muhar_config::decode_text(bytes).unwrap_or_else(|_| {
        notes.push("The file is not UTF-8 or UTF-16, so it was read as Windows-1252.".into());
        encoding_rs::WINDOWS_1252
            .decode(bytes)
            .0
            .into_owned()
            .into()
    });
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    let text = text.trim_end_matches('\x1a');
    // Excel's own hint, which it does not show as a row.
    let text = text
        .strip_prefix("sep=")
        .and_then(|rest| rest.split_once('\n'))
        .map_or(text, |(_, rest)| rest);
    let first = text
        .lines()
        .find(|line| bare(line).contains("username"))
        .unwrap_or_default();
    let delimiter = b"|\t;,"
        .iter()
        .copied()
        .max_by_key(|&mark| first.matches(char::from(mark)).count())
        .unwrap_or(b',');

    let mut reader = ReaderBuilder::new()
        .has_headers(false)
        .flexible(true)
        .trim(Trim::All)
        .delimiter(delimiter)
        .from_reader(text.as_bytes());
    let (mut header, mut rows, mut number) = (None, Vec::new(), 0);
    for record in reader.records() {
        let record = record?;
        // The reader passes over empty lines, which a spreadsheet shows as rows.
        let start = record
            .position()
            .map_or(0, |position| position.byte() as usize);
        number += 1 + text.as_bytes()[start..]
            .iter()
            .take_while(|&&byte| byte == b'\n')
            .count();
        match &header {
            _ if record.iter().all(str::is_empty) => {}
            // A title above the header.
            None if !record.iter().any(|cell| bare(cell) == "username") => {}
            None => header = Some(columns(&record, notes)?),
            Some(columns) => rows.push((number, read_row(columns, &record))),
        }
    }
    ensure!(
        header.is_some(),
        "no row names the columns {}",
        REQUIRED.join(", ")
    );
    ensure!(!rows.is_empty(), "it has no row under a header");
    Ok(rows)
}

/// Case, spaces and punctuation make no difference to a column's name.
fn bare(name: &str) -> String {
    name.to_lowercase()
        .replace(|c: char| !c.is_alphanumeric(), "")
}

fn columns(header: &StringRecord, notes: &mut Vec<String>) -> Result<Vec<Option<&'static str>>> {
    let known = || {
        REQUIRED
            .into_iter()
            .chain(OPTIONAL)
            .map(|name| (name, name))
            .chain(SYNONYMS)
    };
    let columns: Vec<_> = header
        .iter()
        .map(|name| {
            known()
                .find(|known| bare(known.0) == bare(name))
                .map(|known| known.1)
        })
        .collect();
    let missing: Vec<_> = REQUIRED
        .into_iter()
        .filter(|name| !columns.contains(&Some(name)))
        .collect();
    ensure!(
        missing.is_empty(),
        "its header lacks {}",
        missing.join(", ")
    );
    for (place, (name, column)) in header.iter().zip(&columns).enumerate() {
        match column {
            Some(column) => ensure!(
                !columns[..place].contains(&Some(column)),
                "it has two columns for {column}"
            ),
            None if name.is_empty() => {}
            None => notes.push(format!("The column {name:?} is not imported.")),
        }
    }
    Ok(columns)
}

fn read_row(columns: &[Option<&str>], record: &StringRecord) -> Result<(Username, KycData)> {
    ensure!(
        record.iter().skip(columns.len()).all(str::is_empty),
        "it has more cells than the header; a cell with a comma in it needs quotes"
    );
    let mut cells = serde_json::Map::new();
    for (place, column) in columns
        .iter()
        .enumerate()
        .filter_map(|(place, column)| Some((place, (*column)?)))
    {
        // The two ways in which people keep a spreadsheet from taking digits for a number.
        let cell = record.get(place).unwrap_or_default();
        let cell = cell
            .strip_prefix("=\"")
            .and_then(|rest| rest.strip_suffix('"'))
            .unwrap_or(cell);
        let cell = if ["mobile", "postal_code"].contains(&column) {
            cell.trim_start_matches('\'').trim_end_matches(".0")
        } else {
            cell
        };
        if cell.to_uppercase().contains("E+") && cell.replace(',', ".").parse::<f64>().is_ok() {
            bail!(
                "`{column}`: the spreadsheet has rounded this number; format the column as text, and type it again"
            );
        }
        cells.insert(column.into(), cell.into());
    }
    let listed: Listed = serde_json::from_value(cells.into()).context("`username`")?;
    Ok((listed.username.clone(), listed.check()?))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn rows_keep_their_cells_and_numbers_in_any_dialect(
            rows in prop::collection::vec((0..3usize, "[a-zक-ध]([a-z;,\"|]|\n[a-z]){0,12}"), 1..8),
            mark in "[,;\t]", ending in "\r\n|\n|\r", is_utf16: bool,
        ) {
            let (mut lines, mut expected) = (vec!["Accounts, all; 2027".into(), ["User Name", "Name", "Mobile", "Address", "State", "PIN code", "KYC type"].join(&mark)], Vec::new());
            for (gap, address) in &rows {
                lines.extend(vec![String::new(); *gap]);
                lines.push(["demo", "A", "0000000001", &format!("\"{}\"", address.replace('"', "\"\"")), "B", "110001", "C"].join(&mark));
                expected.push((lines.len(), address.replace('\n', " ")));
            }
            let text = format!("\u{feff}{}", lines.join(&ending));
            let bytes = if is_utf16 { text.encode_utf16().flat_map(u16::to_le_bytes).collect() } else { text.into_bytes() };
            let found = read(&bytes, &mut Vec::new()).unwrap().into_iter().map(|(number, row)| (number, row.unwrap().1.address));
            prop_assert_eq!(found.collect::<Vec<_>>(), expected);
        }
    }
}
