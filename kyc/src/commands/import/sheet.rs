//! CSV text, as rows of cells. The `csv` crate is not used: it reads on through any wrong quote.

const UNCLOSED: &str = "a cell opens a quote that is not closed; close it, or take it out";
const MISPLACED: &str = "a cell opens a quote that is not closed at the cell's end; close it there, and double any quote inside";

pub(super) struct Row<'a> {
    /// As a spreadsheet shows it.
    pub(super) number: usize,
    pub(super) text: &'a str,
    /// Without the white space around each.
    pub(super) cells: Result<Vec<String>, &'static str>,
}

/// Lines end in `\n`. A row with a wrong quote ends with its line, so the rows below are still read.
pub(super) fn rows(mut text: &str, delimiter: char) -> impl Iterator<Item = Row<'_>> {
    (1..).map_while(move |number| {
        let start = Some(text).filter(|text| !text.is_empty())?;
        let cells = read_cells(&mut text, delimiter);
        if cells.is_err() {
            text = start.split_once('\n').map_or("", |(_, rest)| rest);
        }
        Some(Row {
            number,
            text: &start[..start.len() - text.len()],
            cells,
        })
    })
}

fn read_cells(text: &mut &str, delimiter: char) -> Result<Vec<String>, &'static str> {
    let is_padding = |c: char| c.is_whitespace() && c != delimiter && c != '\n';
    let mut cells = Vec::new();
    loop {
        let start = text.trim_start_matches(is_padding);
        let (cell, rest) = match start.strip_prefix('"') {
            Some(quoted) => {
                let end = closing_quote(quoted).ok_or(UNCLOSED)?;
                let rest = quoted[end + 1..].trim_start_matches(is_padding);
                (quoted[..end].replace("\"\"", "\""), rest)
            }
            None => {
                let end = start.find([delimiter, '\n']).unwrap_or(start.len());
                (start[..end].into(), &start[end..])
            }
        };
        cells.push(cell.trim().into());
        let mut rest = rest.chars();
        let next = rest.next();
        *text = rest.as_str();
        match next {
            None | Some('\n') => return Ok(cells),
            Some(next) if next == delimiter => {}
            Some(_) => return Err(MISPLACED),
        }
    }
}

fn closing_quote(text: &str) -> Option<usize> {
    let mut at = 0;
    loop {
        at += text[at..].find('"')?;
        if !text[at + 1..].starts_with('"') {
            return Some(at);
        }
        at += 2;
    }
}
