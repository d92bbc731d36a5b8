//! From text to glyphs, left to right as they are shown (Unicode's bidirectional algorithm, UAX 9).

use std::ops::Range;

use harfrust::{Buffer, Direction, Script, ShapeOptions, ShaperFont};
use unicode_bidi::{Level, ParagraphBidiInfo};

use crate::error::{Result, wrong};
use crate::fonts::{Fonts, has, is_unseen, script};

/// Lengths are in ems.
#[derive(Clone, PartialEq)]
pub(crate) struct Glyph {
    pub(crate) font: usize,
    pub(crate) id: u32,
    pub(crate) advance: f64,
    /// What the first glyph of a cluster stands for.
    pub(crate) text: String,
}

/// With its offset from the pen.
pub(crate) type Placed = (Glyph, [f64; 2]);

/// The text has a direction of its own, and no effect on the order of what is around it.
pub(crate) fn isolated(text: &str) -> String {
    format!("\u{2068}{text}\u{2069}")
}

/// In ems.
pub(crate) fn width(fonts: &Fonts, text: &str) -> Result<f64> {
    let glyphs = shape(fonts, text, 0..text.len())?;
    Ok(glyphs.iter().map(|(glyph, _)| glyph.advance).sum())
}

/// One line of a paragraph. Directions are worked out for the whole, whose labels are in English.
pub(crate) fn shape(fonts: &Fonts, paragraph: &str, line: Range<usize>) -> Result<Vec<Placed>> {
    let (levels, stretches) =
        ParagraphBidiInfo::new(paragraph, Some(Level::ltr())).visual_runs(line);
    let mut glyphs = Vec::new();
    for stretch in stretches {
        let is_backward = levels[stretch.start].is_rtl();
        let mut runs = runs(fonts, &paragraph[stretch]);
        if is_backward {
            runs.reverse();
        }
        for (font, run) in runs {
            glyphs.extend(shape_run(fonts, font, &run, is_backward)?);
        }
    }
    Ok(glyphs)
}

/// Stretches of one script in one font. Spaces, signs and joiners stay with what they follow.
fn runs(fonts: &Fonts, text: &str) -> Vec<(usize, String)> {
    let (mut runs, mut current) = (Vec::<(usize, String)>::new(), Script::COMMON);
    for character in text.chars() {
        let is_neutral = [Script::COMMON, Script::INHERITED, current].contains(&script(character));
        match runs.last_mut() {
            Some((_, run)) if matches!(character, '\u{200c}' | '\u{200d}') => run.push(character),
            _ if is_unseen(character) => {}
            Some((font, run)) if is_neutral && has(&fonts.0[*font], character) => {
                run.push(character)
            }
            _ => {
                runs.extend(
                    fonts
                        .first_with(character)
                        .map(|font| (font, character.into())),
                );
                current = script(character);
            }
        }
    }
    runs
}

fn shape_run(fonts: &Fonts, font: usize, run: &str, is_backward: bool) -> Result<Vec<Placed>> {
    let em = f64::from(fonts.0[font].units_per_em());
    let mut buffer = Buffer::new();
    buffer.push_str(run);
    buffer.set_direction(match is_backward {
        true => Direction::RightToLeft,
        false => Direction::LeftToRight,
    });
    buffer.guess_segment_properties();
    harfrust::shape(
        &ShaperFont::new(&fonts.0[font]),
        &mut buffer,
        ShapeOptions::new(),
    )
    .map_err(|_| wrong("the stamp's text cannot be shaped"))?;
    let (infos, mut last, mut glyphs) = (buffer.glyph_infos(), None, Vec::new());
    for (info, place) in infos.iter().zip(buffer.glyph_positions()) {
        let start = info.cluster as usize;
        let starts = infos.iter().map(|other| other.cluster as usize);
        let next = starts.filter(|&other| other > start).min();
        let text = run
            .get(start..next.unwrap_or(run.len()))
            .filter(|_| last.replace(start) != Some(start))
            .unwrap_or_default();
        let glyph = Glyph {
            font,
            id: info.glyph_id,
            advance: f64::from(place.x_advance) / em,
            text: text.into(),
        };
        glyphs.push((
            glyph,
            [place.x_offset, place.y_offset].map(|units| f64::from(units) / em),
        ));
    }
    Ok(glyphs)
}
