//! Finds a sheet's header, and reads the accounts under it.

use anyhow::{Context, Result, anyhow, ensure};
use muhar_esign::KycData;
use muhar_protocol::Username;

use super::{cells, sheet};
use crate::commands::account_list::Listed;
use crate::rules::fields;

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
const MAX_ROWS_ABOVE_HEADER: usize = 100;

type Row = (usize, Result<(Username, KycData)>);

pub(super) fn read(bytes: &[u8], notes: &mut Vec<String>) -> Result<Vec<Row>> {
    ensure!(
        !bytes.starts_with(b"PK\x03\x04") && !bytes.starts_with(b"\xd0\xcf\x11\xe0"),
        "this is a workbook; save its sheet as CSV UTF-8"
    );
    let text = muhar_files::decode_text(bytes).unwrap_or_else(|_| {
        notes.push("The file is not UTF-8 or UTF-16, so it was read as Windows-1252.".into());
        let (text, ..) = encoding_rs::WINDOWS_1252.decode(bytes);
        text.into_owned().into()
    });
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    let text = text.trim_end_matches('\x1a');
    // Excel's own hint, which it does not show as a row.
    let text = text
        .strip_prefix("sep=")
        .and_then(|rest| rest.split_once('\n'))
        .map_or(text, |(_, rest)| rest);
    let find_header = |delimiter| {
        let mut top = sheet::rows(text, delimiter).take(MAX_ROWS_ABOVE_HEADER + 1);
        top.find_map(|row| {
            let names = row.cells.ok()?;
            let is_header = names.iter().any(|name| bare(name) == "username");
            is_header.then_some((delimiter, row.number, names))
        })
    };
    let headers = ['|', '\t', ';', ','].into_iter().filter_map(find_header);
    let (delimiter, above, names) = headers
        .max_by_key(|(.., names)| names.len())
        .with_context(|| format!("no row names the columns {}", REQUIRED.join(", ")))?;
    let columns = columns(&names, notes)?;
    let rows: Vec<_> = sheet::rows(text, delimiter)
        .skip(above)
        .filter(|row| !matches!(&row.cells, Ok(cells) if cells.iter().all(String::is_empty)))
        .map(|row| (row.number, read_row(&columns, row, delimiter)))
        .collect();
    ensure!(!rows.is_empty(), "it has no row under a header");
    Ok(rows)
}

/// Case, spaces and punctuation make no difference to a column's name.
fn bare(name: &str) -> String {
    name.to_lowercase()
        .replace(|c: char| !c.is_alphanumeric(), "")
}

fn columns(header: &[String], notes: &mut Vec<String>) -> Result<Vec<Option<&'static str>>> {
    let names = REQUIRED.into_iter().chain(OPTIONAL);
    let known: Vec<_> = names.map(|name| (name, name)).chain(SYNONYMS).collect();
    let column = |name| Some(known.iter().find(|known| bare(known.0) == bare(name))?.1);
    let columns: Vec<_> = header.iter().map(|name| column(name)).collect();
    let missing: Vec<_> = REQUIRED
        .into_iter()
        .filter(|name| !columns.contains(&Some(name)))
        .collect();
    let missing = missing.join(", ");
    ensure!(missing.is_empty(), "its header lacks {missing}");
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

fn read_row(
    columns: &[Option<&str>],
    row: sheet::Row<'_>,
    delimiter: char,
) -> Result<(Username, KycData)> {
    let cells = row.cells.map_err(|fault| anyhow!(fault))?;
    // Two stray quotes make one well-formed cell of all that lies between them.
    let is_account = |line: &&str| {
        let pieces = || {
            line.split(delimiter)
                .map(|piece| piece.trim_matches(['"', '\'', '=', ' ']))
        };
        pieces().count() >= REQUIRED.len() && pieces().any(|piece| fields::mobile(piece).is_ok())
    };
    ensure!(
        row.text.lines().filter(is_account).count() < 2,
        "a cell opens a quote that runs on into the rows below; close it, or take it out"
    );
    ensure!(
        cells.iter().skip(columns.len()).all(String::is_empty),
        "it has more cells than the header; a cell with a comma in it needs quotes"
    );
    let mut values = serde_json::Map::new();
    for (place, column) in columns.iter().enumerate() {
        let Some(column) = *column else { continue };
        let cell = cells.get(place).map_or("", String::as_str);
        let value = cells::mend(column, cell).with_context(|| format!("`{column}`"))?;
        ensure!(
            !value.is_empty()
                || cell.is_empty()
                || column == "postal_code"
                || OPTIONAL.contains(&column),
            "`{column}`: {cell:?} stands for no value, and one is needed"
        );
        values.insert(column.into(), value.into());
    }
    let listed: Listed = serde_json::from_value(values.into()).context("`username`")?;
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

        #[test]
        fn stray_quotes_never_lose_a_row_in_silence(places in prop::collection::vec(0..240usize, 1..4)) {
            let row = |number| format!("demo{number},Sample,000000000{number},1 Example Street,Delhi,110001,seen,x\n");
            let mut text: String = (1..=4).map(row).collect();
            places.into_iter().for_each(|place| text.insert(place, '"'));
            let rows = read(format!("{},remarks\n{text}", REQUIRED.join(",")).as_bytes(), &mut Vec::new()).unwrap();
            prop_assert!(rows.len() == 4 || rows.iter().any(|(_, row)| row.is_err()), "{}", text);
        }
    }
}
