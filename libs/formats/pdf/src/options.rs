//! What a caller chooses about a signature.

use std::path::PathBuf;
use std::str::FromStr;
use std::time::SystemTime;

use crate::error::{Result, wrong};
use crate::{Error, Mark, Password};

const MAX_CHARACTERS: usize = 200;

/// Start from `Options::default()`, which is an invisible signature, and set what you need.
#[derive(Clone)]
#[non_exhaustive]
pub struct Options {
    /// Where the stamp goes.
    pub place: Place,
    /// The signer's name, as the caller knows it. Only the certificate proves one.
    pub name: Option<String>,
    /// Why it is signed.
    pub reason: Option<String>,
    /// Where it is signed.
    pub location: Option<String>,
    /// Shown in IST. The same file, options and time give the same bytes, unless AES encrypts the file.
    pub time: SystemTime,
    /// A picture beside the stamp's text.
    pub mark: Option<Mark>,
    /// TrueType or OpenType files, tried before the built-in Latin, Greek, Cyrillic and Devanagari.
    pub fonts: Vec<Vec<u8>>,
    /// Searched for a character that none of those has. By default, the machine's.
    pub font_folders: Vec<PathBuf>,
    /// Bytes kept for the CMS: 1,024 to 1,048,576. PDF/A allows 32,767.
    pub reserve: usize,
    /// Leave out any bytes before `%PDF-`. They are no part of the PDF, and some validators refuse them.
    pub drop_prefix: bool,
    /// For an encrypted PDF, which stays so. One that opens without a password needs none here.
    pub password: Option<Password>,
}

/// Where a signature shows.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub enum Place {
    /// Only in a reader's list of signatures.
    #[default]
    Invisible,
    /// In a new field, on one page or several.
    Stamp(Layout),
    /// In the empty signature field of this full name.
    Field(String),
}

/// Where a new stamp goes. Start from `Layout::default()`.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Layout {
    /// Each of them shows it.
    pub pages: Pages,
    /// On each page.
    pub position: Position,
    /// The text is as large as will fit.
    pub size: Size,
}

/// Parsed from `all`, `first`, `last`, or a list like `1,3-5,last`. The default is `last`.
#[derive(Clone, Debug)]
pub struct Pages(Vec<[usize; 2]>);

/// On the page as a reader shows it, after cropping and rotation.
///
/// Parsed from `bottom-right` and the like, or `X,Y`. At a corner, the stamp moves aside for any form
/// field or signature that is there.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the corners' names say it all")]
pub enum Position {
    TopLeft,
    TopRight,
    BottomLeft,
    #[default]
    BottomRight,
    /// The stamp's bottom left corner, in points from the page's.
    At(f64, f64),
}

/// Width and height in points. Parsed from the likes of `180x60`, which is the default.
#[derive(Clone, Copy, Debug)]
pub struct Size(pub(crate) [f64; 2]);

/// Stands for the last page in a range.
const LAST: usize = usize::MAX;

impl Default for Options {
    fn default() -> Self {
        Self {
            place: Place::Invisible,
            name: None,
            reason: None,
            location: None,
            time: SystemTime::now(),
            mark: None,
            fonts: Vec::new(),
            font_folders: crate::fonts::usual_folders(),
            reserve: 32_000,
            drop_prefix: false,
            password: None,
        }
    }
}

impl Options {
    pub(crate) fn check(&self) -> Result<()> {
        if !(1024..=1 << 20).contains(&self.reserve) {
            return Err(wrong("the reserve must be from 1,024 to 1,048,576 bytes"));
        }
        for (key, text) in self.texts() {
            if text.chars().count() > MAX_CHARACTERS {
                let key = key.to_lowercase();
                let cause = format!("the {key} may have {MAX_CHARACTERS} characters");
                return Err(wrong(cause));
            }
        }
        Ok(())
    }

    /// Those that are set, each on one line and under its key in the signature's dictionary.
    pub(crate) fn texts(&self) -> impl Iterator<Item = (&'static str, String)> {
        let one_line = |text: &str| {
            let spaced = text.replace(char::is_control, " ");
            spaced.split_whitespace().collect::<Vec<_>>().join(" ")
        };
        let all = [
            ("Name", &self.name),
            ("Reason", &self.reason),
            ("Location", &self.location),
        ];
        all.into_iter()
            .filter_map(move |(key, text)| Some((key, one_line(text.as_ref()?))))
            .filter(|(_, text)| !text.is_empty())
    }
}

impl Pages {
    /// Their places, from 0, in a document of so many pages.
    pub(crate) fn among(&self, count: usize) -> Result<Vec<usize>> {
        let mut is_chosen = vec![false; count];
        for range in &self.0 {
            let [first, last] = range.map(|page| if page == LAST { count } else { page });
            let highest = first.max(last);
            if highest > count {
                let cause = format!("there is no page {highest}: the PDF has {count}");
                return Err(wrong(cause));
            }
            is_chosen[first - 1..last].fill(true);
        }
        Ok((0..count).filter(|&at| is_chosen[at]).collect())
    }
}

impl Default for Pages {
    fn default() -> Self {
        Self(vec![[LAST; 2]])
    }
}

impl FromStr for Pages {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let page = |text: &str| match text.trim() {
            "first" => Some(1),
            "last" => Some(LAST),
            number => Some(number.parse::<u32>().ok()? as usize).filter(|&page| page > 0),
        };
        let range = |text: &str| {
            let (first, last) = match text.trim() {
                "all" => ("first", "last"),
                _ => text.split_once(['-', '–']).unwrap_or((text, text)),
            };
            Some([page(first)?, page(last)?]).filter(|[first, last]| first <= last)
        };
        let text = text.to_lowercase();
        let pages = text.split(',').map(range).collect::<Option<_>>().map(Self);
        pages.ok_or_else(|| wrong("pages are all, first, last, or a list like 1,3-5,last"))
    }
}

impl FromStr for Position {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        match &*text.trim().to_lowercase().replace(['_', ' '], "-") {
            "top-left" => Ok(Self::TopLeft),
            "top-right" => Ok(Self::TopRight),
            "bottom-left" => Ok(Self::BottomLeft),
            "bottom-right" => Ok(Self::BottomRight),
            _ => pair(text, &[',']).map(|[x, y]| Self::At(x, y)).ok_or_else(|| wrong("a position is top-left, top-right, bottom-left, bottom-right, or X,Y in points")),
        }
    }
}

impl Default for Size {
    fn default() -> Self {
        Self([180.0, 60.0])
    }
}

impl FromStr for Size {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let size = pair(text, &['x', 'X', '×', ','])
            .filter(|sides| sides.iter().all(|side| (10.0..=14_400.0).contains(side)));
        size.map(Self)
            .ok_or_else(|| wrong("a size is like 180x60, in points, with sides from 10 to 14,400"))
    }
}

fn pair(text: &str, separators: &[char]) -> Option<[f64; 2]> {
    let (first, second) = text.split_once(separators)?;
    let number = |text: &str| text.trim().parse().ok().filter(|n: &f64| n.is_finite());
    Some([number(first)?, number(second)?])
}
