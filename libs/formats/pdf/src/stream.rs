//! Unpacks the streams that hold a PDF's structure, metadata and validation data, and packs ours.

use std::borrow::Cow;
use std::cell::Cell;
use std::io::Read;

use flate2::Compression;
use flate2::bufread::{ZlibDecoder, ZlibEncoder};

use crate::error::{Result, damaged, unsupported};
use crate::object::{Dictionary, Object};

pub(crate) const MAX_UNPACKED: usize = 64 << 20;

/// How many more bytes may be unpacked or parsed. It bounds the time that any file can take.
pub(crate) struct Budget(Cell<usize>);

impl Budget {
    pub(crate) fn for_file(length: usize) -> Self {
        let bytes = length.saturating_mul(4).saturating_add(2 * MAX_UNPACKED);
        Self(Cell::new(bytes))
    }

    pub(crate) fn spend(&self, bytes: usize) -> Result<()> {
        let left = self.0.get().checked_sub(bytes);
        let over = "the PDF's structure unfolds to more than 128 MB and four times its size";
        self.0.set(left.ok_or_else(|| unsupported(over))?);
        Ok(())
    }
}

/// `data` may run past the stream's end: both kinds of stream say how much they hold.
pub(crate) fn unpack<'a>(
    dictionary: &Dictionary,
    data: &'a [u8],
    budget: &Budget,
) -> Result<Cow<'a, [u8]>> {
    let only = |key| match dictionary.get(key) {
        Object::Array(items) if items.len() <= 1 => items.first().cloned().unwrap_or_default(),
        other => other.clone(),
    };
    match only("Filter") {
        Object::Null => return Ok(data.into()),
        filter if filter.is("FlateDecode") => {}
        _ => {
            let cause = "the PDF's structure is packed with something other than Flate";
            return Err(unsupported(cause));
        }
    }
    let mut unpacked = Vec::new();
    let read = ZlibDecoder::new(data)
        .take(MAX_UNPACKED as u64 + 1)
        .read_to_end(&mut unpacked);
    if read.map_err(|_| damaged("a compressed stream is corrupt"))? > MAX_UNPACKED {
        let cause = "a stream of the PDF's structure unpacks to over 64 MB";
        return Err(unsupported(cause));
    }
    budget.spend(unpacked.len())?;

    let parameters = only("DecodeParms").into_dictionary().unwrap_or_default();
    let parameter = |key, default| parameters.get(key).size().unwrap_or(default);
    match (
        parameter("Predictor", 1),
        parameter("Colors", 1),
        parameter("BitsPerComponent", 8),
        parameter("Columns", 1),
    ) {
        (1, ..) => Ok(unpacked.into()),
        (10..=15, 1, 8, columns @ 1..=0xffff) => Ok(unpredict(&unpacked, columns)?.into()),
        _ => Err(unsupported(
            "the PDF's structure uses a predictor other than PNG's on bytes",
        )),
    }
}

pub(crate) fn pack(data: &[u8]) -> Vec<u8> {
    let mut packed = Vec::new();
    ZlibEncoder::new(data, Compression::default())
        .read_to_end(&mut packed)
        .expect("it reads from memory");
    packed
}

/// PNG's row filters (RFC 2083, 6).
fn unpredict(rows: &[u8], columns: usize) -> Result<Vec<u8>> {
    let mut output: Vec<u8> = Vec::with_capacity(rows.len());
    for row in rows.chunks(columns + 1) {
        for (column, &byte) in row[1..].iter().enumerate() {
            let back = |distance| match output.len().checked_sub(distance) {
                Some(at) => i16::from(output[at]),
                None => 0,
            };
            let (left, corner) = if column == 0 {
                (0, 0)
            } else {
                (back(1), back(columns + 1))
            };
            let above = back(columns);
            let guess = match row[0] {
                0 => 0,
                1 => left,
                2 => above,
                3 => (left + above) / 2,
                4 => [left, above, corner]
                    .into_iter()
                    .min_by_key(|near| (left + above - corner - near).abs())
                    .unwrap_or(0),
                _ => return Err(damaged("a compressed stream has an unknown row filter")),
            };
            output.push(byte.wrapping_add(guess as u8));
        }
    }
    Ok(output)
}
