//! Reads values from bytes (ISO 32000-1, 7.2 and 7.3).

use crate::Error;
use crate::error::{Result, damaged, unsupported};
use crate::object::{Dictionary, Id, Object, is_regular, is_space};

const MAX_DEPTH: usize = 100;
/// In one object.
const MAX_VALUES: usize = 2_000_000;

pub(crate) struct Reader<'a> {
    bytes: &'a [u8],
    pub(crate) at: usize,
    values: usize,
    looked_to: usize,
}

impl<'a> Reader<'a> {
    pub(crate) fn new(bytes: &'a [u8], at: usize) -> Self {
        Self {
            bytes,
            at: at.min(bytes.len()),
            values: 0,
            looked_to: 0,
        }
    }

    /// The next run of ordinary characters. It is empty before a delimiter.
    pub(crate) fn word(&mut self) -> &'a [u8] {
        self.skip_space();
        self.take_while(is_regular)
    }

    pub(crate) fn integer<T: std::str::FromStr>(&mut self) -> Option<T> {
        str::from_utf8(self.word()).ok()?.parse().ok()
    }

    /// Consumes the text if it comes next.
    pub(crate) fn take(&mut self, text: &str) -> bool {
        self.skip_space();
        let is_next = self.rest().starts_with(text.as_bytes());
        self.at += if is_next { text.len() } else { 0 };
        is_next
    }

    /// `12 0 obj`.
    pub(crate) fn object_start(&mut self) -> Option<Id> {
        self.skip_space();
        let mut digits = || {
            let digits = self.take_while(|byte| byte.is_ascii_digit());
            self.take_while(is_space);
            str::from_utf8(digits).ok()?.parse::<u32>().ok()
        };
        let id = Id(digits()?, digits()?.try_into().ok()?);
        self.take("obj").then_some(id)
    }

    /// After a stream's dictionary: its data, and all that follows in the file.
    pub(crate) fn stream_data(&mut self) -> Option<&'a [u8]> {
        let rest = self.take("stream").then(|| self.rest())?;
        let rest = rest.strip_prefix(b"\r").unwrap_or(rest);
        Some(rest.strip_prefix(b"\n").unwrap_or(rest))
    }

    /// With any look past a number, to see whether it starts a reference.
    pub(crate) fn furthest(&self) -> usize {
        self.at.max(self.looked_to)
    }

    pub(crate) fn value(&mut self) -> Result<Object> {
        self.nested(0)
    }

    fn nested(&mut self, depth: usize) -> Result<Object> {
        self.values += 1;
        if depth > MAX_DEPTH || self.values > MAX_VALUES {
            return Err(unsupported(format!(
                "an object in the PDF has over {MAX_DEPTH} levels or {MAX_VALUES} values"
            )));
        }
        if self.take("<<") {
            let mut entries = Vec::new();
            while !self.take(">>") {
                let key = self.take("/").then(|| self.name()).ok_or_else(malformed)?;
                entries.push((key, self.nested(depth + 1)?));
            }
            return Ok(Dictionary(entries).into());
        }
        if self.take("[") {
            let mut items = Vec::new();
            while !self.take("]") {
                items.push(self.nested(depth + 1)?);
            }
            return Ok(Object::Array(items));
        }
        if self.take("/") {
            return Ok(Object::Name(self.name()));
        }
        if let Some(length) = string_length(self.rest()) {
            let string = self.rest()[..length].into();
            self.at += length;
            return Ok(Object::Verbatim(string));
        }
        let word = self.word();
        let text = str::from_utf8(word).unwrap_or_default();
        let is_real = word.iter().any(u8::is_ascii_digit)
            && word.iter().all(|byte| b"+-.0123456789".contains(byte));
        match text.parse() {
            Ok(number) => Ok(self
                .reference(number)
                .map_or(Object::Integer(number), Object::Reference)),
            _ if text == "null" => Ok(Object::Null),
            _ if is_real || text == "true" || text == "false" => Ok(Object::Verbatim(word.into())),
            _ => Err(malformed()),
        }
    }

    fn reference(&mut self, number: i64) -> Option<Id> {
        let mut ahead = Self::new(self.bytes, self.at);
        let generation = ahead.integer().filter(|_| ahead.word() == b"R");
        self.looked_to = ahead.at;
        let id = Id(number.try_into().ok()?, generation?);
        self.at = ahead.at;
        Some(id)
    }

    fn name(&mut self) -> Vec<u8> {
        let (mut rest, mut name) = (self.take_while(is_regular), Vec::new());
        while let Some((&byte, after)) = rest.split_first() {
            let escaped = after
                .get(..2)
                .filter(|_| byte == b'#')
                .and_then(|digits| hex::decode(digits).ok());
            rest = &after[if escaped.is_some() { 2 } else { 0 }..];
            name.push(escaped.map_or(byte, |escaped| escaped[0]));
        }
        name
    }

    fn skip_space(&mut self) {
        self.take_while(is_space);
        while self.rest().starts_with(b"%") {
            self.take_while(|byte| byte != b'\r' && byte != b'\n');
            self.take_while(is_space);
        }
    }

    fn take_while(&mut self, is_wanted: impl Fn(u8) -> bool) -> &'a [u8] {
        let rest = self.rest();
        let length = rest.iter().take_while(|&&byte| is_wanted(byte)).count();
        self.at += length;
        &rest[..length]
    }

    fn rest(&self) -> &'a [u8] {
        &self.bytes[self.at..]
    }
}

/// What a text string says (7.9.2.2). PDFDocEncoding is read as Latin-1, which it nearly is.
pub(crate) fn text_of(string: &Object) -> Option<String> {
    let bytes = bytes_of(string)?;
    Some(match &bytes[..] {
        [0xfe, 0xff, wide @ ..] => {
            let (pairs, _) = wide.as_chunks();
            let units: Vec<_> = pairs.iter().copied().map(u16::from_be_bytes).collect();
            String::from_utf16_lossy(&units)
        }
        [0xef, 0xbb, 0xbf, narrow @ ..] => String::from_utf8_lossy(narrow).into(),
        _ => bytes.into_iter().map(char::from).collect(),
    })
}

pub(crate) fn bytes_of(string: &Object) -> Option<Vec<u8>> {
    let Object::Verbatim(written) = string else {
        return None;
    };
    match &written[..] {
        [b'<', digits @ .., b'>'] => {
            let mut digits = digits.to_vec();
            digits.retain(|&byte| !is_space(byte));
            digits.resize(digits.len().next_multiple_of(2), b'0');
            hex::decode(digits).ok()
        }
        [b'(', literal @ .., b')'] => Some(unescape(literal)),
        _ => None,
    }
}

fn unescape(literal: &[u8]) -> Vec<u8> {
    let (mut input, mut output) = (literal.iter().copied().peekable(), Vec::new());
    while let Some(byte) = input.next() {
        let is_octal = |byte: &u8| (b'0'..=b'7').contains(byte);
        output.extend(match (byte == b'\\').then(|| input.next()).flatten() {
            None => Some(byte),
            Some(first) if is_octal(&first) => {
                let more = std::iter::from_fn(|| input.next_if(is_octal)).take(2);
                Some(more.fold(first - b'0', |sum, digit| {
                    sum.wrapping_mul(8) + (digit - b'0')
                }))
            }
            Some(b'\r') => input.next_if_eq(&b'\n').and(None),
            Some(b'\n') => None,
            Some(b'n') => Some(b'\n'),
            Some(b'r') => Some(b'\r'),
            Some(b't') => Some(b'\t'),
            Some(b'b') => Some(0x08),
            Some(b'f') => Some(0x0c),
            itself => itself,
        });
    }
    output
}

/// With its brackets, if a whole string starts here.
fn string_length(bytes: &[u8]) -> Option<usize> {
    match bytes.first()? {
        b'<' => return Some(memchr::memchr(b'>', bytes)? + 1),
        b'(' => {}
        _ => return None,
    }
    let (mut depth, mut at) = (0_usize, 0);
    loop {
        match bytes.get(at)? {
            b'\\' => at += 1,
            b'(' => depth += 1,
            b')' if depth == 1 => return Some(at + 1),
            b')' => depth -= 1,
            _ => {}
        }
        at += 1;
    }
}

fn malformed() -> Error {
    damaged("an object is malformed or cut short")
}
