//! A file's type, from its first bytes.

pub(crate) const OPAQUE: &str = "application/octet-stream";

/// No type here is one that a browser runs.
pub(crate) fn media_type(content: &[u8]) -> &'static str {
    match content {
        [0xff, 0xd8, 0xff, ..] => "image/jpeg",
        [0x89, b'P', b'N', b'G', ..] => "image/png",
        [b'B', b'M', _, _, _, _, 0, 0, 0, 0, ..] => "image/bmp",
        [_, _, _, _, b'f', b't', b'y', b'p', ..] => "video/mp4",
        [0x1a, 0x45, 0xdf, 0xa3, ..] => "video/webm",
        _ if content.windows(5).take(1024).any(|five| five == b"%PDF-") => "application/pdf",
        _ => OPAQUE,
    }
}
