//! The picture in a stamp: a tick, or a logo or handwriting from a file.

use std::io::Cursor;

use crate::error::{Result, wrong};
use crate::object::{Dictionary, Id, Object};
use crate::update::Update;

const MAX_PIXELS: usize = 25_000_000;
/// What turns a picture upright in the unit square, for each of Exif's orientations from 1.
const UPRIGHT: [&str; 8] = [
    "1 0 0 1 0 0",
    "-1 0 0 1 1 0",
    "-1 0 0 -1 1 1",
    "1 0 0 -1 0 1",
    "0 -1 -1 0 1 1",
    "0 -1 1 0 0 1",
    "0 1 1 0 0 0",
    "0 1 -1 0 1 0",
];

/// A picture for a stamp.
#[derive(Clone)]
pub struct Mark(Option<Image>);

#[derive(Clone)]
struct Image {
    width: usize,
    height: usize,
    is_grey: bool,
    pixels: Pixels,
    /// A place in `UPRIGHT`.
    orientation: usize,
}

#[derive(Clone)]
enum Pixels {
    Jpeg(Vec<u8>),
    /// The colours, and any alpha.
    Plain(Vec<u8>, Option<Vec<u8>>),
}

impl Mark {
    /// A tick in a ring. It is a drawing, and says nothing of whether the signature is valid.
    pub fn tick() -> Self {
        Self(None)
    }

    /// From the bytes of a PNG or JPEG file of up to 25 million pixels.
    pub fn image(file: &[u8]) -> Result<Self> {
        let image = if file.starts_with(&[0xff, 0xd8]) {
            jpeg(file)
        } else {
            png(file)
        };
        image.map(|image| Self(Some(image))).ok_or_else(|| {
            wrong(
                "the mark must be a whole PNG, or an RGB or grey JPEG, of up to 25 million pixels",
            )
        })
    }

    /// Width over height.
    pub(crate) fn aspect(&self) -> f64 {
        self.0.as_ref().map_or(1.0, |image| {
            let power = if image.orientation < 4 { 1 } else { -1 };
            (image.width as f64 / image.height as f64).powi(power)
        })
    }

    /// The operators that fill the unit square, and the image that they call `Mark`.
    pub(crate) fn draw(&self, update: &mut Update<'_>) -> (String, Option<Id>) {
        let Some(image) = &self.0 else {
            let ring = "0.95 0.5 m 0.95 0.749 0.749 0.95 0.5 0.95 c 0.251 0.95 0.05 0.749 0.05 0.5 c 0.05 0.251 0.251 0.05 0.5 0.05 c 0.749 0.05 0.95 0.251 0.95 0.5 c s";
            let tick = "0.29 0.5 m 0.44 0.34 l 0.72 0.66 l S";
            return (format!("1 J 1 j 0.05 w {ring} 0.09 w {tick}"), None);
        };
        let drawing = format!("{} cm /Mark Do", UPRIGHT[image.orientation]);
        (drawing, Some(image.add_to(update)))
    }
}

impl Image {
    fn add_to(&self, update: &mut Update<'_>) -> Id {
        let plane = |bits: usize| {
            Dictionary::default()
                .with("Type", "XObject")
                .with("Subtype", "Image")
                .with("Width", self.width)
                .with("Height", self.height)
                .with("BitsPerComponent", bits)
        };
        let colours = plane(8).with("ColorSpace", update.standards.colour_space(self.is_grey));
        match &self.pixels {
            Pixels::Jpeg(data) => update.add_stream(colours.with("Filter", "DCTDecode"), data),
            Pixels::Plain(data, None) => update.add_stream(colours, data),
            Pixels::Plain(data, Some(alpha)) if update.standards.archival.is_none() => {
                let mask = update.add_stream(plane(8).with("ColorSpace", "DeviceGray"), alpha);
                update.add_stream(colours.with("SMask", mask), data)
            }
            // PDF/A-1 has no transparency, and the later parts would need the page changed for it.
            Pixels::Plain(data, Some(alpha)) => {
                let stencil = plane(1).with("ImageMask", Object::verbatim("true"));
                let mask = update.add_stream(stencil, &clear_pixels(alpha, self.width));
                update.add_stream(colours.with("Mask", mask), &on_white(data, alpha))
            }
        }
    }
}

/// A bit for each pixel, set where it is all but clear. Each row fills whole bytes.
fn clear_pixels(alpha: &[u8], width: usize) -> Vec<u8> {
    let byte = |eight: &[u8]| {
        let bits = eight.iter().zip((0..8).rev());
        bits.fold(0, |byte, (&alpha, place)| {
            byte | u8::from(alpha < 16) << place
        })
    };
    alpha
        .chunks(width)
        .flat_map(|row| row.chunks(8).map(byte))
        .collect()
}

fn on_white(colours: &[u8], alpha: &[u8]) -> Vec<u8> {
    let blend =
        |colour: u8, alpha: u8| 255 - (u16::from(255 - colour) * u16::from(alpha) / 255) as u8;
    let pixels = colours.chunks(colours.len() / alpha.len()).zip(alpha);
    let blended =
        pixels.flat_map(|(pixel, &alpha)| pixel.iter().map(move |&colour| blend(colour, alpha)));
    blended.collect()
}

fn png(file: &[u8]) -> Option<Image> {
    let mut decoder = png::Decoder::new(Cursor::new(file));
    decoder.set_transformations(png::Transformations::normalize_to_color8());
    let mut reader = decoder.read_info().ok()?;
    let (width, height) = (reader.info().width as usize, reader.info().height as usize);
    let size = reader.output_buffer_size();
    let size = size.filter(|_| width.saturating_mul(height) <= MAX_PIXELS)?;
    let mut pixels = vec![0; size];
    let frame = reader.next_frame(&mut pixels).ok();
    let frame = frame.filter(|frame| frame.buffer_size() == size)?;
    let samples = frame.color_type.samples();
    let colours = if samples < 3 { 1 } else { 3 };
    let pixels = pixels.chunks_exact(samples);
    let opaque = pixels.clone().flat_map(|pixel| &pixel[..colours]);
    let alpha = pixels.map(|pixel| pixel[colours]);
    Some(Image {
        width,
        height,
        is_grey: colours == 1,
        pixels: Pixels::Plain(
            opaque.copied().collect(),
            (samples > colours).then(|| alpha.collect()),
        ),
        orientation: 0,
    })
}

/// PDF takes a JPEG as it is. Its metadata is left out: a photograph's may say where it was taken.
fn jpeg(file: &[u8]) -> Option<Image> {
    let (mut data, mut rest) = (file[..2].to_vec(), &file[2..]);
    let (mut frame, mut orientation) = (None, 0);
    while let &[0xff, marker @ (..=0xd9 | 0xdb..), high, low, ..] = rest {
        let (segment, after) =
            rest.split_at_checked(2 + usize::from(u16::from_be_bytes([high, low])))?;
        match (marker, segment.get(4..)?) {
            (0xc0..=0xc2, &[8, a, b, c, d, components @ (1 | 3), ..]) => {
                let (height, width) = (u16::from_be_bytes([a, b]), u16::from_be_bytes([c, d]));
                frame = Some((usize::from(width), usize::from(height), components));
            }
            (0xe1, body) => orientation = exif_orientation(body).unwrap_or(orientation),
            _ => {}
        }
        if !matches!(marker, 0xe1..=0xed | 0xef | 0xfe) {
            data.extend(segment);
        }
        rest = after;
    }
    let end =
        memchr::memmem::find(rest, &[0xff, 0xd9]).filter(|_| rest.starts_with(&[0xff, 0xda]))?;
    data.extend(&rest[..end + 2]);
    let (width, height, components) = frame?;
    (1..=MAX_PIXELS)
        .contains(&(width * height))
        .then_some(Image {
            width,
            height,
            is_grey: components == 1,
            pixels: Pixels::Jpeg(data),
            orientation,
        })
}

fn exif_orientation(segment: &[u8]) -> Option<usize> {
    let tiff = segment.strip_prefix(b"Exif\0\0")?;
    let number = |at: usize, length: usize| {
        let bytes = tiff.get(at..)?.get(..length)?.iter();
        let add = |sum, byte: &u8| sum << 8 | usize::from(*byte);
        Some(if tiff.starts_with(b"II") {
            bytes.rev().fold(0, add)
        } else {
            bytes.fold(0, add)
        })
    };
    let directory = number(4, 4)?;
    let entry = (0..number(directory, 2)?)
        .map(|at| directory + 2 + 12 * at)
        .find(|&entry| number(entry, 2) == Some(0x0112))?;
    number(entry + 8, 2)?
        .checked_sub(1)
        .filter(|&place| place < UPRIGHT.len())
}
