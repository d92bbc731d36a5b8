//! What a stamp looks like: a frame, a mark, and lines of text as large as will fit.

use std::collections::HashMap;
use std::ops::Range;

use jiff::Timestamp;

use crate::Options;
use crate::error::{Result, wrong};
use crate::fonts::Fonts;
use crate::object::{Dictionary, Id, array_of, numbers};
use crate::shaping::{self, isolated};
use crate::text::Typesetter;
use crate::update::Update;

/// A deep blue.
pub(crate) const INK: &str = "0.07 0.16 0.36";
/// The ordinary text's size in points is the largest that fits, down to this.
const SMALLEST: f64 = 3.0;
const LEGIBLE: f64 = 5.0;
const NAME_SCALE: f64 = 1.3;
/// With room for the signs above and below Devanagari.
const LEADING: f64 = 1.3;
const DESCENT: f64 = 0.33;

pub(crate) struct Stamp<'a> {
    options: &'a Options,
    /// Each with its size, relative to the ordinary.
    paragraphs: Vec<(String, f64)>,
    /// By width, height and turns.
    drawn: HashMap<([u64; 2], u8), Id>,
}

struct Line<'a> {
    paragraph: &'a str,
    part: Range<usize>,
    size: f64,
}

impl<'a> Stamp<'a> {
    pub(crate) fn new(options: &'a Options, time: Timestamp) -> Self {
        let (name, rest): (Vec<_>, Vec<_>) = options.texts().partition(|(key, _)| *key == "Name");
        let opening = match name.is_empty() {
            true => "Digitally signed",
            false => "Digitally signed by",
        };
        let date = muhar_esign::time::in_ist(time).strftime("Date: %d %b %Y, %H:%M IST");
        let mut paragraphs = vec![(opening.into(), 1.0)];
        paragraphs.extend(
            name.into_iter()
                .map(|(_, name)| (isolated(&name), NAME_SCALE)),
        );
        paragraphs.push((date.to_string(), 1.0));
        for (key, text) in rest {
            paragraphs.push((format!("{key}: {}", isolated(&text)), 1.0));
        }
        Self {
            options,
            paragraphs,
            drawn: HashMap::new(),
        }
    }

    /// Its text on one line, for a screen reader.
    pub(crate) fn description(&self) -> String {
        self.run_on().replace(['\u{2068}', '\u{2069}'], "")
    }

    fn run_on(&self) -> String {
        let texts: Vec<_> = self.paragraphs.iter().map(|(text, _)| &**text).collect();
        texts.join(" · ").replacen("by ·", "by", 1)
    }

    /// A widget's `AP`, turned back against the page's rotation.
    pub(crate) fn appearance(
        &mut self,
        update: &mut Update<'_>,
        size: [f64; 2],
        turns: u8,
    ) -> Result<Dictionary> {
        let key = (size.map(f64::to_bits), turns);
        if !self.drawn.contains_key(&key) {
            let (content, resources) = self.draw(update, size)?;
            let (cos, sin) = [(1.0, 0.0), (0.0, 1.0), (-1.0, 0.0), (0.0, -1.0)][usize::from(turns)];
            let form = Dictionary::default()
                .with("Type", "XObject")
                .with("Subtype", "Form")
                .with("Resources", resources)
                .with("BBox", array_of(&[0.0, 0.0, size[0], size[1]]))
                .with("Matrix", array_of(&[cos, sin, -sin, cos, 0.0, 0.0]));
            let id = update.add_stream(form, content.as_bytes());
            self.drawn.insert(key, id);
        }
        Ok(Dictionary::default().with("N", self.drawn[&key]))
    }

    /// It has no background, so that it hides nothing of the document.
    fn draw(
        &self,
        update: &mut Update<'_>,
        [width, height]: [f64; 2],
    ) -> Result<(String, Dictionary)> {
        let padding = width.min(height) * 0.07;
        let frame = numbers(&[0.3, 0.3, width - 0.6, height - 0.6]);
        let (ink, mut resources) = update.standards.ink(INK);
        let mut content = format!("{ink} 0.6 w {frame} re S\n");
        let (mut left, room) = (1.5 * padding, height - 2.0 * padding);
        if let Some(mark) = &self.options.mark {
            let widest = width * if mark.aspect() > 1.0 { 0.36 } else { 0.2 };
            let mark_width = (room * mark.aspect()).min(widest);
            let mark_height = mark_width / mark.aspect();
            let bottom = (height - mark_height) / 2.0;
            let matrix = numbers(&[mark_width, 0.0, 0.0, mark_height, left, bottom]);
            let (drawing, image) = mark.draw(update);
            content += &format!("q {matrix} cm {drawing} Q\n");
            if let Some(image) = image {
                resources = resources.with("XObject", Dictionary::default().with("Mark", image));
            }
            left += mark_width + 1.5 * padding;
        }

        // A field as low as one line has room only if the paragraphs run on.
        let run_on = [(self.run_on(), 1.0)];
        let fonts = Fonts::for_text(
            &self.options.fonts,
            &self.options.font_folders,
            &run_on[0].0,
        )?;
        let [apart, together] = [&self.paragraphs[..], &run_on]
            .map(|paragraphs| fit(paragraphs, &fonts, width - left - padding, room));
        let lines = match (apart?, together?) {
            (Some(apart), _) if apart[0].size >= LEGIBLE => Some(apart),
            (apart, together) => together.or(apart),
        };
        let lines = lines.ok_or_else(|| {
            wrong("the stamp's text does not fit in its box. Shorten the text, or use a larger box")
        })?;
        let mut setter = Typesetter::new(&fonts, update.standards.accessible.is_some());
        let mut top = (height + height_of(&lines)) / 2.0;
        for Line {
            paragraph,
            part,
            size,
        } in lines
        {
            top -= size * LEADING;
            content += &setter.line(paragraph, part, size, [left, top + size * DESCENT])?;
        }
        Ok((content, resources.with("Font", setter.finish(update)?)))
    }
}

/// None if they cannot fit.
fn fit<'a>(
    paragraphs: &'a [(String, f64)],
    fonts: &Fonts,
    width: f64,
    height: f64,
) -> Result<Option<Vec<Line<'a>>>> {
    let space = shaping::width(fonts, " ")?;
    let mut measured = Vec::new();
    for (paragraph, scale) in paragraphs {
        let (mut words, mut start) = (Vec::new(), 0);
        for word in paragraph.split(' ') {
            words.push((start..start + word.len(), shaping::width(fonts, word)?));
            start += word.len() + 1;
        }
        measured.push((paragraph, words, *scale));
    }
    let wrap = |ordinary: f64| {
        let mut lines: Vec<Line<'a>> = Vec::new();
        for (paragraph, words, scale) in &measured {
            let (size, mut used) = (ordinary * scale, f64::INFINITY);
            for (part, length) in words.iter().cloned() {
                used += space + length;
                match lines.last_mut() {
                    _ if length * size > width => return None,
                    Some(line) if used * size <= width => line.part.end = part.end,
                    _ => {
                        lines.push(Line {
                            paragraph,
                            part,
                            size,
                        });
                        used = length;
                    }
                }
            }
        }
        (height_of(&lines) <= height).then_some(lines)
    };
    // Large text on broken lines reads worse than smaller text on whole ones.
    let largest = (height / (paragraphs.len() as f64 * LEADING))
        .min(width / 15.0)
        .max(SMALLEST);
    let mut sizes = std::iter::successors(Some(largest), |size| Some(size * 0.97))
        .take_while(|&size| size >= SMALLEST);
    Ok(sizes.find_map(wrap))
}

fn height_of(lines: &[Line<'_>]) -> f64 {
    lines.iter().map(|line| line.size * LEADING).sum()
}
