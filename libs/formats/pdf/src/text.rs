//! Shows lines of text, and puts the outlines of their glyphs into Type 3 fonts (ISO 32000-1, 9.6.5).

use std::ops::Range;

use harfrust::Font;
use skrifa::{DrawMemory, PathSink, ScalerFont};

use crate::error::{Result, wrong};
use crate::fonts::Fonts;
use crate::object::{Dictionary, Object, array_of, numbers, utf16_hex};
use crate::shaping::{Glyph, shape};
use crate::update::Update;

/// Units to the em, in the fonts that we write.
const EM: f64 = 1000.0;
/// One `beginbfchar` section holds no more.
const GLYPHS_TO_A_FONT: usize = 100;

pub(crate) struct Typesetter<'a> {
    fonts: &'a Fonts,
    used: Vec<Glyph>,
    /// PDF/UA wants one for each text.
    names_language: bool,
}

impl<'a> Typesetter<'a> {
    pub(crate) fn new(fonts: &'a Fonts, names_language: bool) -> Self {
        Self {
            fonts,
            used: Vec::new(),
            names_language,
        }
    }

    /// The operators that show a line. `ActualText` lets it be copied and read aloud as it was typed.
    pub(crate) fn line(
        &mut self,
        paragraph: &str,
        line: Range<usize>,
        size: f64,
        [mut x, y]: [f64; 2],
    ) -> Result<String> {
        let text = paragraph[line.clone()].replace(['\u{2068}', '\u{2069}'], "");
        let language = if self.names_language {
            "/Lang (en) "
        } else {
            ""
        };
        let mut content = format!(
            "/Span <<{language}/ActualText <feff{}>>> BDC BT\n",
            utf16_hex(&text)
        );
        for (glyph, [right, up]) in shape(self.fonts, paragraph, line)? {
            let known = self.used.iter().position(|used| *used == glyph);
            let at = known.unwrap_or(self.used.len());
            let (font, code) = (at / GLYPHS_TO_A_FONT, at % GLYPHS_TO_A_FONT + 1);
            let points = numbers(&[size]);
            let origin = numbers(&[x + right * size, y + up * size]);
            content += &format!("/F{font} {points} Tf 1 0 0 1 {origin} Tm <{code:02x}> Tj\n");
            x += glyph.advance * size;
            self.used.extend((at == self.used.len()).then_some(glyph));
        }
        Ok(content + "ET EMC\n")
    }

    /// The `Font` resources for those lines.
    pub(crate) fn finish(self, update: &mut Update<'_>) -> Result<Dictionary> {
        let scaler = |font: &Font| ScalerFont::unhinted(font.clone(), Some(EM as f32));
        let scalers: Vec<_> = self.fonts.0.iter().map(scaler).collect();
        let mut resources = Dictionary::default();
        for (number, glyphs) in self.used.chunks(GLYPHS_TO_A_FONT).enumerate() {
            let mut procedures = Dictionary::default();
            let (mut names, mut meanings) = (String::new(), Vec::new());
            for (glyph, code) in glyphs.iter().zip(1..) {
                let mut path = Path::default();
                let drawn = scalers[glyph.font]
                    .outline(glyph.id.into())
                    .and_then(|outline| outline.draw(DrawMemory::default(), &mut path).ok());
                drawn
                    .ok_or_else(|| wrong("a font has no outline for a character that it claims"))?;
                let fill = if path.operators.is_empty() { "" } else { "f" };
                let (width, bounds) = (numbers(&[glyph.advance * EM]), numbers(&path.bounds));
                let procedure = format!("{width} 0 {bounds} d1\n{}{fill}", path.operators);
                let procedure = update.add_stream(Dictionary::default(), procedure.as_bytes());
                procedures = procedures.with(&format!("g{code}"), procedure);
                names += &format!(" /g{code}");
                // PDF/A wants a meaning for every glyph, so a cluster's later ones get a space of no width.
                let text = Some(&*glyph.text).filter(|text| !text.is_empty());
                let meaning = utf16_hex(text.unwrap_or("\u{200b}"));
                meanings.push(format!("<{code:02x}> <{meaning}>\n"));
            }
            let map = format!(
                "/CIDInit /ProcSet findresource begin 12 dict begin begincmap\n/CMapName /Stamp def /CMapType 2 def\n1 begincodespacerange <00> <ff> endcodespacerange\n{} beginbfchar\n{}endbfchar\nendcmap CMapName currentdict /CMap defineresource pop end end",
                meanings.len(),
                meanings.concat()
            );
            let map = update.add_stream(Dictionary::default(), map.as_bytes());
            let matrix = [1.0 / EM, 0.0, 0.0, 1.0 / EM, 0.0, 0.0];
            let encoding = format!("<</Type /Encoding /Differences [1{names}]>>");
            let widths: Vec<_> = glyphs.iter().map(|glyph| glyph.advance * EM).collect();
            let font = Dictionary::default()
                .with("Type", "Font")
                .with("Subtype", "Type3")
                .with("FontBBox", array_of(&[-EM, -EM, 2.0 * EM, 2.0 * EM]))
                .with("FontMatrix", array_of(&matrix))
                .with("Encoding", Object::verbatim(encoding))
                .with("FirstChar", 1)
                .with("LastChar", glyphs.len())
                .with("Widths", array_of(&widths))
                .with("CharProcs", procedures)
                .with("Resources", Dictionary::default())
                .with("ToUnicode", map);
            resources = resources.with(&format!("F{number}"), update.add(font));
        }
        Ok(resources)
    }
}

#[derive(Default)]
struct Path {
    operators: String,
    pen: [f32; 2],
    bounds: [f64; 4],
}

impl Path {
    fn add(&mut self, points: &[[f32; 2]], operator: &str) {
        for &[x, y] in points {
            let [left, bottom, right, top] = self.bounds;
            let [across, up] = [x, y].map(|value| f64::from(value).round());
            self.bounds = [
                left.min(across),
                bottom.min(up),
                right.max(across),
                top.max(up),
            ];
            self.operators.extend([&*numbers(&[across, up]), " "]);
            self.pen = [x, y];
        }
        self.operators.extend([operator, "\n"]);
    }
}

impl PathSink for Path {
    fn move_to(&mut self, x: f32, y: f32) {
        self.add(&[[x, y]], "m");
    }

    fn line_to(&mut self, x: f32, y: f32) {
        self.add(&[[x, y]], "l");
    }

    /// PDF has only cubic curves.
    fn quad_to(&mut self, control_x: f32, control_y: f32, x: f32, y: f32) {
        let towards = |[x, y]: [f32; 2]| [(x + 2.0 * control_x) / 3.0, (y + 2.0 * control_y) / 3.0];
        self.add(&[towards(self.pen), towards([x, y]), [x, y]], "c");
    }

    fn curve_to(
        &mut self,
        first_x: f32,
        first_y: f32,
        second_x: f32,
        second_y: f32,
        x: f32,
        y: f32,
    ) {
        self.add(&[[first_x, first_y], [second_x, second_y], [x, y]], "c");
    }

    fn close(&mut self) {
        self.add(&[], "h");
    }
}
