//! A photograph from a signed source, in a form that an officer's browser shows.

use hayro_jpeg2000::{DecodeSettings, DecoderContext, Image};
use png::ColorType;

use super::media_type::media_type;

/// On either side. An Aadhaar photograph is the size of a passport's.
const MAX_PIXELS: u32 = 1024;

/// JPEG 2000, which few browsers read, becomes PNG.
pub(super) fn viewable(photo: Vec<u8>) -> Option<Vec<u8>> {
    if media_type(&photo).starts_with("image") {
        return Some(photo);
    }
    let image = Image::new(&photo, &DecodeSettings::default()).ok()?;
    let (width, height) = (image.width(), image.height());
    let colour = match (image.color_space().num_channels(), image.has_alpha()) {
        _ if width.max(height) > MAX_PIXELS => return None,
        (1, false) => ColorType::Grayscale,
        (1, true) => ColorType::GrayscaleAlpha,
        (3, false) => ColorType::Rgb,
        (3, true) => ColorType::Rgba,
        _ => return None,
    };
    let mut context = DecoderContext::default();
    let samples = image.decode(&mut context).ok()?.data_u8().ok()?;
    let mut converted = Vec::new();
    let mut encoder = png::Encoder::new(&mut converted, width, height);
    encoder.set_color(colour);
    let mut writer = encoder.write_header().ok()?;
    writer.write_image_data(&samples).ok()?;
    writer.finish().ok()?;
    Some(converted)
}
