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
        let own = own.iter().map(|file| Font::new(file.clone(), 0));
        let all = own.chain(BUILT_IN.map(|file| Font::new(file, 0)));
        let usable = all.map(|font| font.filter(|font| font.units_per_em() > 0));
        let fonts = usable.collect::<Option<_>>().map(Self);
        fonts.ok_or_else(|| wrong("a font is not a TrueType or OpenType file"))
    }

    /// In ems.
    pub(crate) fn width(&self, text: &str) -> Result<f64> {
        let glyphs = self.shape(text)?;
        Ok(glyphs.iter().map(|(glyph, _)| glyph.advance).sum())
    }

    /// Each glyph with its offset from the pen.
    fn shape(&self, text: &str) -> Result<Vec<(Glyph, [f64; 2])>> {
        let mut glyphs = Vec::new();
        for (font, run) in self.runs(text)? {
            let em = f64::from(self.0[font].units_per_em());
            let mut buffer = Buffer::new();
            buffer.push_str(&run);
            buffer.guess_segment_properties();
            let shaper = ShaperFont::new(&self.0[font]);
            harfrust::shape(&shaper, &mut buffer, ShapeOptions::new())
                .map_err(|_| wrong("the stamp's text cannot be shaped"))?;
            let infos = buffer.glyph_infos();
            let mut last = None;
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
                let offset = [place.x_offset, place.y_offset].map(|units| f64::from(units) / em);
                glyphs.push((glyph, offset));
            }
        }
        Ok(glyphs)
    }

    /// Stretches of one script in one font. Spaces, signs and joiners stay with what they follow.
    fn runs(&self, text: &str) -> Result<Vec<(usize, String)>> {
        let (mut runs, mut current) = (Vec::<(usize, String)>::new(), Script::COMMON);
        for character in text.chars() {
            let covers = |font: &usize| {
                let id = self.0[*font].charmap().map_unicode(character);
                id.is_some_and(|id| id != GlyphId::NOTDEF)
            };
            let script = harfrust::unicode::script(character.into());
            let is_neutral = [Script::COMMON, Script::INHERITED, current].contains(&script);
            let is_joiner = matches!(character, '\u{200c}' | '\u{200d}');
            match runs.last_mut() {
                Some((font, run)) if is_neutral && (covers(font) || is_joiner) => {
                    run.push(character)
                }
                _ => {
                    let code = u32::from(character);
                    let lacking = || {
                        wrong(format!(
                            "no font has the character {character:?} (U+{code:04X}). Give one that does"
                        ))
                    };
                    let font = (0..self.0.len()).find(covers).ok_or_else(lacking)?;
                    runs.push((font, character.into()));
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
                if !glyph.text.is_empty() {
                    meanings.push(format!("<{code:02x}> <{}>\n", utf16_hex(&glyph.text)));
                }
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
