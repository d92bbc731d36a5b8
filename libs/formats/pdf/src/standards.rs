//! Whether a PDF says that it is PDF/A (ISO 19005) or PDF/UA (ISO 14289), and what those forbid.

use memchr::memmem;

use crate::Warning;
use crate::document::Document;
use crate::object::{Dictionary, Object};

/// sRGB and its greys. Unlike the device's spaces, PDF/A allows these under any output intent, or none.
const CALIBRATED_RGB: &str = "[/CalRGB <</WhitePoint [0.9505 1 1.089] /Gamma [2.2 2.2 2.2] /Matrix [0.4124 0.2126 0.0193 0.3576 0.7152 0.1192 0.1805 0.0722 0.9505]>>]";
const CALIBRATED_GREY: &str = "[/CalGray <</WhitePoint [0.9505 1 1.089] /Gamma 2.2>>]";
/// In an array of PDF/A-1.
const MAX_ITEMS: usize = 8191;

/// Each is the part of the standard that the metadata names. Nothing checks that the file keeps to it.
#[derive(Clone, Copy, Default)]
pub(crate) struct Standards {
    pub(crate) archival: Option<u8>,
    pub(crate) accessible: Option<u8>,
}

impl Standards {
    /// Metadata that cannot be read claims nothing.
    pub(crate) fn of(document: &Document<'_>) -> Self {
        let metadata = || {
            let (_, catalog) = document.catalog().ok()?;
            document.unpacked(catalog.get("Metadata")).ok()?
        };
        let metadata = metadata().unwrap_or_default();
        // Both standards fix the prefix, and the number is an attribute's value or an element's text.
        let part = |property: &str| {
            memmem::find_iter(&metadata, property).find_map(|at| {
                let mut rest = metadata[at + property.len()..].iter();
                let first = rest.find(|byte| !b"=\"'> \t\r\n".contains(byte));
                // An element may declare its own namespace first.
                let first = match first {
                    Some(b'x') => rest
                        .skip_while(|&&byte| byte != b'>')
                        .find(|byte| byte.is_ascii_alphanumeric()),
                    other => other,
                };
                first
                    .filter(|byte| byte.is_ascii_digit())
                    .map(|digit| digit - b'0')
            })
        };
        Self {
            archival: part("pdfaid:part"),
            accessible: part("pdfuaid:part"),
        }
    }

    pub(crate) fn colour_space(self, is_grey: bool) -> Object {
        match (self.archival, is_grey) {
            (None, true) => "DeviceGray".into(),
            (None, false) => "DeviceRGB".into(),
            (Some(_), true) => Object::verbatim(CALIBRATED_GREY),
            (Some(_), false) => Object::verbatim(CALIBRATED_RGB),
        }
    }

    /// The operators that choose a colour for strokes and fills, and the resources that they need.
    pub(crate) fn ink(self, colour: &str) -> (String, Dictionary) {
        let spaces = Dictionary::default().with("Ink", self.colour_space(false));
        match self.archival {
            None => (format!("{colour} RG {colour} rg"), Dictionary::default()),
            Some(_) => (
                format!("/Ink CS /Ink cs {colour} SC {colour} sc"),
                Dictionary::default().with("ColorSpace", spaces),
            ),
        }
    }

    pub(crate) fn check_reserve(self, reserve: usize) -> Option<Warning> {
        let part = self.archival.filter(|&part| part <= 3)?;
        let most = if part == 1 { 65_535 } else { 32_767 };
        let cause = format!("PDF/A-{part}, which allows a reserve of at most {most} bytes");
        (reserve > most).then_some(Warning::Nonconforming(cause))
    }

    pub(crate) fn check_widgets(self, count: usize) -> Option<Warning> {
        let cause = format!("PDF/A-1, which allows a stamp on at most {MAX_ITEMS} pages");
        (self.archival == Some(1) && count > MAX_ITEMS).then_some(Warning::Nonconforming(cause))
    }
}
