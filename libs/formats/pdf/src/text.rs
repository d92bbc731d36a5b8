//! Shapes text, and puts the outlines of the glyphs that it used into Type 3 fonts (ISO 32000-1, 9.6.5).

use harfrust::{Buffer, Font, GlyphId, Script, ShapeOptions, ShaperFont};
use skrifa::{DrawMemory, PathSink, ScalerFont};

use crate::error::{Result, wrong};
use crate::object::{Dictionary, Object, array_of, numbers, utf16_hex};
use crate::update::Update;

const BUILT_IN: [&[u8]; 2] = [
    include_bytes!("../fonts/NotoSans-Regular.ttf"),
    include_bytes!("../fonts/NotoSansDevanagari-Regular.ttf"),
];
/// Units to the em, in the fonts that we write.
const EM: f64 = 1000.0;
/// One `beginbfchar` section holds no more.
const GLYPHS_TO_A_FONT: usize = 100;

/// In order of preference.
pub(crate) struct Fonts(Vec<Font>);

/// Lengths are in ems.
#[derive(Clone, PartialEq)]
struct Glyph {
    font: usize,
    id: u32,
    advance: f64,
    /// What the first glyph of a cluster stands for.
    text: String,
}

pub(crate) struct Typesetter<'a> {
    fonts: &'a Fonts,
    used: Vec<Glyph>,
}

impl Fonts {
    pub(crate) fn new(own: &[Vec<u8>]) -> Result<Self> {
        let fonts = own
            .iter()
            .map(|file| Font::new(file.clone(), 0))
            .chain(BUILT_IN.map(|file| Font::new(file, 0)));
        let fonts = fonts
            .map(|font| font.filter(|font| font.units_per_em() > 0))
            .collect::<Option<_>>();
        fonts
            .map(Self)
            .ok_or_else(|| wrong("a font is not a TrueType or OpenType file"))
    }

    /// In ems.
    pub(crate) fn width(&self, text: &str) -> Result<f64> {
        Ok(self
            .shape(text)?
            .iter()
            .map(|(glyph, _)| glyph.advance)
            .sum())
    }

    /// Each glyph with its offset from the pen.
    fn shape(&self, text: &str) -> Result<Vec<(Glyph, [f64; 2])>> {
        let mut glyphs = Vec::new();
        for (font, run) in self.runs(text)? {
            let (mut buffer, em) = (Buffer::new(), f64::from(self.0[font].units_per_em()));
            buffer.push_str(&run);
            buffer.guess_segment_properties();
            harfrust::shape(
                &ShaperFont::new(&self.0[font]),
                &mut buffer,
                ShapeOptions::new(),
            )
            .map_err(|_| wrong("the stamp's text cannot be shaped"))?;
            let (starts, mut last) = (
                buffer
                    .glyph_infos()
                    .iter()
                    .map(|info| info.cluster as usize),
                None,
            );
            for (info, place) in buffer.glyph_infos().iter().zip(buffer.glyph_positions()) {
                let start = info.cluster as usize;
                let end = starts
                    .clone()
                    .filter(|&other| other > start)
                    .min()
                    .unwrap_or(run.len());
                let text = run
                    .get(start..end)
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
                    [place.x_offset, place.y_offset].map(|offset| f64::from(offset) / em),
                ));
            }
        }
        Ok(glyphs)
    }

    /// Stretches of one script in one font. Spaces, signs and joiners stay with what they follow.
    fn runs(&self, text: &str) -> Result<Vec<(usize, String)>> {
        let (mut runs, mut current) = (Vec::<(usize, String)>::new(), Script::COMMON);
        for character in text.chars() {
            let covers = |font: &usize| {
                self.0[*font]
                    .charmap()
                    .map_unicode(character)
                    .is_some_and(|id| id != GlyphId::NOTDEF)
            };
            let script = harfrust::unicode::script(character.into());
            let is_neutral = [Script::COMMON, Script::INHERITED, current].contains(&script);
            match runs.last_mut() {
                Some((font, run))
                    if is_neutral
                        && (covers(font) || matches!(character, '\u{200c}' | '\u{200d}')) =>
                {
                    run.push(character)
                }
                _ => {
                    let code = u32::from(character);
                    let lacking = || {
                        wrong(format!(
                            "no font has the character {character:?} (U+{code:04X}). Give one that does"
                        ))
                    };
                    runs.push((
                        (0..self.0.len()).find(covers).ok_or_else(lacking)?,
                        character.into(),
                    ));
                    current = script;
                }
            }
        }
        Ok(runs)
    }
}

impl<'a> Typesetter<'a> {
    pub(crate) fn new(fonts: &'a Fonts) -> Self {
        Self {
            fonts,
            used: Vec::new(),
        }
    }

    /// The operators that show a line. `ActualText` lets it be copied and read aloud as it was typed.
    pub(crate) fn line(&mut self, text: &str, size: f64, [mut x, y]: [f64; 2]) -> Result<String> {
        let mut content = format!("/Span <</ActualText <feff{}>>> BDC BT\n", utf16_hex(text));
        for (glyph, [right, up]) in self.fonts.shape(text)? {
            let at = self
                .used
                .iter()
                .position(|used| *used == glyph)
                .unwrap_or(self.used.len());
            let (font, code) = (at / GLYPHS_TO_A_FONT, at % GLYPHS_TO_A_FONT + 1);
            content += &format!(
                "/F{font} {} Tf 1 0 0 1 {} Tm <{code:02x}> Tj\n",
                numbers(&[size]),
                numbers(&[x + right * size, y + up * size])
            );
            x += glyph.advance * size;
            self.used.extend((at == self.used.len()).then_some(glyph));
        }
        Ok(content + "ET EMC\n")
    }

    /// The `Font` resources for those lines.
    pub(crate) fn finish(self, update: &mut Update<'_>) -> Result<Dictionary> {
        let scalers: Vec<_> = self
            .fonts
            .0
            .iter()
            .map(|font| ScalerFont::unhinted(font.clone(), Some(EM as f32)))
            .collect();
        let mut resources = Dictionary::default();
        for (number, glyphs) in self.used.chunks(GLYPHS_TO_A_FONT).enumerate() {
            let (mut procedures, mut names, mut meanings) =
                (Dictionary::default(), String::new(), Vec::new());
            for (glyph, code) in glyphs.iter().zip(1..) {
                let mut path = Path::default();
                let drawn = scalers[glyph.font]
                    .outline(glyph.id.into())
                    .and_then(|outline| outline.draw(DrawMemory::default(), &mut path).ok());
                drawn
                    .ok_or_else(|| wrong("a font has no outline for a character that it claims"))?;
                let fill = if path.operators.is_empty() { "" } else { "f" };
                let procedure = format!(
                    "{} 0 {} d1\n{}{fill}",
                    numbers(&[glyph.advance * EM]),
                    numbers(&path.bounds),
                    path.operators
                );
                procedures = procedures.with(
                    &format!("g{code}"),
                    update.add_stream(Dictionary::default(), procedure.as_bytes()),
                );
                names += &format!(" /g{code}");
                meanings.extend(
                    (!glyph.text.is_empty())
                        .then(|| format!("<{code:02x}> <{}>\n", utf16_hex(&glyph.text))),
                );
            }
            let map = format!(
                "/CIDInit /ProcSet findresource begin 12 dict begin begincmap\n/CMapName /Stamp def /CMapType 2 def\n1 begincodespacerange <00> <ff> endcodespacerange\n{} beginbfchar\n{}endbfchar\nendcmap CMapName currentdict /CMap defineresource pop end end",
                meanings.len(),
                meanings.concat()
            );
            let font = Dictionary::default()
                .with("Type", "Font")
                .with("Subtype", "Type3")
                .with("FontBBox", array_of(&[-EM, -EM, 2.0 * EM, 2.0 * EM]))
                .with(
                    "FontMatrix",
                    array_of(&[1.0 / EM, 0.0, 0.0, 1.0 / EM, 0.0, 0.0]),
                )
                .with(
                    "Encoding",
                    Object::verbatim(format!("<</Type /Encoding /Differences [1{names}]>>")),
                )
                .with("FirstChar", 1)
                .with("LastChar", glyphs.len())
                .with(
                    "Widths",
                    array_of(
                        &glyphs
                            .iter()
                            .map(|glyph| glyph.advance * EM)
                            .collect::<Vec<_>>(),
                    ),
                )
                .with("CharProcs", procedures)
                .with("Resources", Dictionary::default())
                .with(
                    "ToUnicode",
                    update.add_stream(Dictionary::default(), map.as_bytes()),
                );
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
            let ([left, bottom, right, top], point) =
                (self.bounds, [x, y].map(|value| f64::from(value).round()));
            self.bounds = [
                left.min(point[0]),
                bottom.min(point[1]),
                right.max(point[0]),
                top.max(point[1]),
            ];
            self.operators.extend([&*numbers(&point), " "]);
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
