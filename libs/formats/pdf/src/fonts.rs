//! The fonts for a stamp: the caller's, the built-in ones, and the machine's for any other script.

use std::env::{split_paths, var_os};
use std::path::{Path, PathBuf};

use harfrust::{Font, GlyphId, Script};

use crate::error::{Result, wrong};

const BUILT_IN: [&[u8]; 2] = [
    include_bytes!("../fonts/NotoSans-Regular.ttf"),
    include_bytes!("../fonts/NotoSansDevanagari-Regular.ttf"),
];
/// Of the machine's font folders.
const MAX_DEPTH: usize = 8;
const MAX_FILES: usize = 20_000;
const MAX_FILE_BYTES: u64 = 64 << 20;
/// The scripts of India's scheduled languages that are not built in, as Noto's packages name them.
const SCHEDULED: [(Script, &str); 11] = [
    (Script::ARABIC, "arabic"),
    (Script::BENGALI, "bengali"),
    (Script::GUJARATI, "gujarati"),
    (Script::GURMUKHI, "gurmukhi"),
    (Script::KANNADA, "kannada"),
    (Script::MALAYALAM, "malayalam"),
    (Script::MEETEI_MAYEK, "meetei-mayek"),
    (Script::OL_CHIKI, "ol-chiki"),
    (Script::ORIYA, "oriya"),
    (Script::TAMIL, "tamil"),
    (Script::TELUGU, "telugu"),
];

/// In order of preference.
pub(crate) struct Fonts(pub(crate) Vec<Font>);

impl Fonts {
    /// Fails unless they have every character of the text.
    pub(crate) fn for_text(own: &[Vec<u8>], folders: &[PathBuf], text: &str) -> Result<Self> {
        let own = own.iter().map(|file| Font::new(file.clone(), 0));
        let all = own.chain(BUILT_IN.map(|file| Font::new(file, 0)));
        let fonts = all
            .map(|font| font.filter(is_usable))
            .collect::<Option<_>>()
            .map(Self);
        let mut fonts = fonts.ok_or_else(|| wrong("a font is not a TrueType or OpenType file"))?;
        let mut files = None;
        let lacks =
            |fonts: &Self, each: &char| !is_unseen(*each) && fonts.first_with(*each).is_none();
        while let Some(first) = text.chars().find(|each| lacks(&fonts, each)) {
            let files = files.get_or_insert_with(|| files_in(folders));
            // Letters join only within one font, so one that has the whole script comes first.
            let is_wanted = |each: &char| script(*each) == script(first) && lacks(&fonts, each);
            let wanted: Vec<_> = text.chars().filter(is_wanted).collect();
            let found = find(files, &wanted).or_else(|| find(files, &[first]));
            fonts.0.push(found.ok_or_else(|| wrong(lacking(first)))?);
        }
        Ok(fonts)
    }

    pub(crate) fn first_with(&self, character: char) -> Option<usize> {
        self.0.iter().position(|font| has(font, character))
    }
}

/// Where Linux (by the XDG rules) and macOS keep fonts.
pub(crate) fn usual_folders() -> Vec<PathBuf> {
    let set = |name| var_os(name).filter(|value| !value.is_empty());
    let home = |folder| Some(Path::new(&set("HOME")?).join(folder));
    let own = set("XDG_DATA_HOME")
        .map(PathBuf::from)
        .or_else(|| home(".local/share"));
    let shared = set("XDG_DATA_DIRS").unwrap_or_else(|| "/usr/local/share:/usr/share".into());
    let data = own.into_iter().chain(split_paths(&shared));
    let others = ["/Library/Fonts", "/System/Library/Fonts"].map(PathBuf::from);
    let homes = [".fonts", "Library/Fonts"].into_iter().filter_map(home);
    data.map(|folder| folder.join("fonts"))
        .chain(homes)
        .chain(others)
        .collect()
}

pub(crate) fn has(font: &Font, character: char) -> bool {
    let id = font.charmap().map_unicode(character);
    id.is_some_and(|id| id != GlyphId::NOTDEF)
}

pub(crate) fn script(character: char) -> Script {
    harfrust::unicode::script(character.into())
}

/// Joiners and marks of direction, which steer the glyphs around them and need none of their own.
pub(crate) fn is_unseen(character: char) -> bool {
    matches!(
        character,
        '\u{61c}' | '\u{200b}'..='\u{200f}' | '\u{202a}'..='\u{202e}' | '\u{2060}'..='\u{2069}' | '\u{feff}'
    )
}

fn is_usable(font: &Font) -> bool {
    font.units_per_em() > 0
}

fn find(files: &[PathBuf], characters: &[char]) -> Option<Font> {
    let read = |file| Font::new(std::fs::read(file).ok()?, 0).filter(is_usable);
    let has_all = |font: &Font| characters.iter().all(|&each| has(font, each));
    files.iter().filter_map(read).find(has_all)
}

/// Those most like the built-in fonts come first.
fn files_in(folders: &[PathBuf]) -> Vec<PathBuf> {
    let mut waiting: Vec<_> = folders.iter().map(|folder| (folder.clone(), 0)).collect();
    let mut files = Vec::new();
    for _ in 0..MAX_FILES {
        let Some((path, depth)) = waiting.pop() else {
            break;
        };
        let name = path
            .file_name()
            .unwrap_or_default()
            .to_string_lossy()
            .to_lowercase();
        let holds = |parts: &[&str]| parts.iter().any(|part| name.contains(part));
        if let Ok(entries) = std::fs::read_dir(&path) {
            let entries = entries.flatten().filter(|_| depth < MAX_DEPTH);
            waiting.extend(entries.map(|entry| (entry.path(), depth + 1)));
        } else if [".ttf", ".otf", ".ttc"]
            .iter()
            .any(|kind| name.ends_with(kind))
            && !holds(&["emoji", "lastresort"])
            && path
                .metadata()
                .is_ok_and(|file| file.is_file() && file.len() <= MAX_FILE_BYTES)
        {
            let is_styled = holds(&[
                "bold",
                "italic",
                "oblique",
                "light",
                "thin",
                "black",
                "medium",
                "condensed",
                "mono",
            ]);
            files.push((is_styled, !name.starts_with("notosans"), name.clone(), path));
        }
    }
    files.sort();
    files.into_iter().map(|(.., path)| path).collect()
}

fn lacking(character: char) -> String {
    let scheduled = SCHEDULED.iter().find(|(own, _)| *own == script(character));
    let advice = match scheduled {
        Some((_, name)) => format!(
            "Install fonts-noto-core (Debian, Ubuntu) or google-noto-sans-{name}-fonts (Fedora), or give a font that has it"
        ),
        None => "Give one that does".into(),
    };
    let code = u32::from(character);
    format!("no font has the character {character:?} (U+{code:04X}). {advice}")
}
