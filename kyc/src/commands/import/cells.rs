//! What spreadsheets and database exports do to a cell: undone where that is sure, else refused.

use anyhow::{Result, bail, ensure};

/// What exports write where there is no value. The case matters: Nan and Null are names.
const NO_VALUE: [&str; 14] = [
    "NULL", "null", "(null)", "\\N", "NaN", "nan", "NaT", "None", "<NA>", "N/A", "n/a", "N.A.",
    "NA", "-",
];

/// The value that was meant, which is empty if there is none.
pub(super) fn mend(column: &str, cell: &str) -> Result<String> {
    // The two ways in which people keep a spreadsheet from taking digits for a number.
    let cell = cell
        .strip_prefix("=\"")
        .and_then(|rest| rest.strip_suffix('"'))
        .unwrap_or(cell);
    let is_digits = ["mobile", "postal_code"].contains(&column);
    let cell = match is_digits {
        true => cell.trim_start_matches('\'').trim_end_matches(".0"),
        false => cell,
    };
    // NA is also Namibia.
    if NO_VALUE.contains(&cell) && (column, cell) != ("country", "NA") {
        return Ok(String::new());
    }
    ensure!(
        !(cell.to_uppercase().contains("E+") && cell.replace(',', ".").parse::<f64>().is_ok()),
        "the spreadsheet has rounded this number; format the column as text, and type it again"
    );
    ensure!(
        !is_formula(cell),
        "this is a formula; paste its value in its place"
    );
    ensure!(
        !cell.contains("??") && !is_misread(cell),
        "letters were lost or garbled when the file was saved; save the original as CSV UTF-8"
    );
    if let Some(control) = cell.chars().find(|c| c.is_control() && !c.is_whitespace()) {
        bail!(
            "it holds the invisible character {}; type it again",
            control.escape_unicode()
        );
    }
    if ["name", "state", "address"].contains(&column) && !cell.is_empty() {
        // A look-up of an empty cell gives 0, and one of the wrong kind TRUE or FALSE.
        ensure!(
            cell.contains(char::is_alphabetic) && !["TRUE", "FALSE"].contains(&cell),
            "{cell:?} is not a value for this column; type the right one"
        );
        ensure!(
            column == "address" || cell.matches('"').count().is_multiple_of(2),
            "it has a stray quote; take that out"
        );
    }
    // A column of numbers may be shown with its thousands apart.
    Ok(cell.replace(|c| is_digits && c == ',', ""))
}

fn is_formula(cell: &str) -> bool {
    cell.starts_with('=') && cell.contains(|c: char| c.is_ascii_digit() || "(&!".contains(c))
}

/// UTF-8 that was opened as Windows-1252, and saved again.
fn is_misread(cell: &str) -> bool {
    let (bytes, _, has_others) = encoding_rs::WINDOWS_1252.encode(cell);
    !cell.is_ascii() && !has_others && str::from_utf8(&bytes).is_ok()
}
