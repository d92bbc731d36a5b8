//! Small files, read as people save them and written so that a crash leaves no half of one.

use std::fs::{self, OpenOptions};
use std::io::{Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::sync::OnceLock;

use anyhow::{Context, Result, bail, ensure};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
use zeroize::Zeroizing;

use crate::input::{is_standard_input, open};

const MAX_FILE_BYTES: u64 = 16 << 20;
/// For a pipe, which has no size. It holds any key or password.
const USUAL_BYTES: u64 = 16 << 10;

/// Reads a file of at most 16 MiB, or standard input for `-`.
pub fn read(path: &Path) -> Result<Zeroizing<Vec<u8>>> {
    // A key's file is read again once its password is known.
    static INPUT: OnceLock<Zeroizing<Vec<u8>>> = OnceLock::new();
    if !is_standard_input(path) {
        return read_afresh(path);
    }
    if let Some(bytes) = INPUT.get() {
        return Ok(bytes.clone());
    }
    let bytes = read_afresh(path)?;
    Ok(INPUT.get_or_init(|| bytes).clone())
}

fn read_afresh(path: &Path) -> Result<Zeroizing<Vec<u8>>> {
    let cannot_read = || format!("cannot read {}", path.display());
    let file = open(path).with_context(cannot_read)?;
    // Sized up front, because a growing buffer leaves copies of a secret behind.
    let size = file.metadata().with_context(cannot_read)?.len();
    let size = size.clamp(USUAL_BYTES, MAX_FILE_BYTES);
    let mut bytes = Zeroizing::new(Vec::with_capacity(size as usize + 1));
    file.take(MAX_FILE_BYTES + 1)
        .read_to_end(&mut bytes)
        .with_context(cannot_read)?;
    let fits = bytes.len() as u64 <= MAX_FILE_BYTES;
    ensure!(fits, "{} is larger than 16 MiB", path.display());
    Ok(bytes)
}

/// Reads a text file; see [`decode_text`].
pub fn read_text(path: &Path) -> Result<Zeroizing<String>> {
    decode_text(&read(path)?).with_context(|| format!("cannot read {}", path.display()))
}

/// Reads a file that Muhar wrote and a person may have carried. `kind` names it in an error.
pub fn read_json<T: serde::de::DeserializeOwned>(path: &Path, kind: &str) -> Result<T> {
    // serde's own message may quote the file, which may be a secret given by mistake.
    let value = serde_json::from_str(&read_text(path)?).ok();
    value.with_context(|| format!("{} is not {kind}, or is damaged", path.display()))
}

/// Decodes UTF-8 or UTF-16, with or without a byte-order mark.
pub fn decode_text(bytes: &[u8]) -> Result<Zeroizing<String>> {
    let (encoding, mark) = Encoding::for_bom(bytes).unwrap_or(match bytes {
        [1..=127, 0, ..] => (UTF_16LE, 0),
        [0, 1..=127, ..] => (UTF_16BE, 0),
        _ => (UTF_8, 0),
    });
    match encoding.decode_without_bom_handling_and_without_replacement(&bytes[mark..]) {
        Some(text) => Ok(Zeroizing::new(text.into_owned())),
        None => bail!("the text is neither UTF-8 nor UTF-16; save it as UTF-8"),
    }
}

/// Reads a one-line secret, without the white space that editors leave around it.
pub fn read_secret(path: &Path) -> Result<Zeroizing<String>> {
    let text = read_text(path)?;
    let secret = text.trim();
    ensure!(!secret.is_empty(), "{} is empty", path.display());
    let is_one_line = !secret.contains(['\n', '\r']);
    ensure!(is_one_line, "{} must hold one line", path.display());
    Ok(Zeroizing::new(secret.to_owned()))
}

/// Lets a command fail before it has changed anything.
pub fn ensure_absent(path: &Path) -> Result<()> {
    let place = path.display();
    ensure!(!path.exists(), "{place} exists, and Muhar never overwrites");
    Ok(())
}

/// Creates a file that only its owner can read. An existing file is an error.
pub fn write_new_private(path: &Path, contents: impl AsRef<[u8]>) -> Result<()> {
    write_new(path, contents.as_ref(), 0o600)
}

/// Creates a file that anyone can read. An existing file is an error.
pub fn write_new_public(path: &Path, contents: impl AsRef<[u8]>) -> Result<()> {
    write_new(path, contents.as_ref(), 0o644)
}

/// Puts a private file in place in one step, so that a reader sees all of it or none.
pub fn replace(path: &Path, contents: impl AsRef<[u8]>) -> Result<()> {
    put_in_place(path, contents.as_ref(), 0o600)
}

/// As [`replace`], for a file that anyone may read.
pub fn rewrite(path: &Path, contents: impl AsRef<[u8]>) -> Result<()> {
    put_in_place(path, contents.as_ref(), 0o644)
}

fn put_in_place(path: &Path, contents: &[u8], mode: u32) -> Result<()> {
    let draft = path.with_added_extension("new");
    // A draft that a crash left behind is of no use, and usually there is none.
    let _ = fs::remove_file(&draft);
    write_new(&draft, contents, mode)?;
    fs::rename(&draft, path).with_context(|| format!("cannot write {}", path.display()))
}

fn write_new(path: &Path, contents: &[u8], mode: u32) -> Result<()> {
    let write = || {
        if let Some(folder) = path.parent() {
            fs::create_dir_all(folder)?;
        }
        let mut options = OpenOptions::new();
        let mut file = options.write(true).create_new(true).mode(mode).open(path)?;
        file.write_all(contents)?;
        file.sync_all()
    };
    write().with_context(|| format!("cannot create {}", path.display()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_reads_the_same_however_it_was_saved() {
        let text = "name = \"मुहर\"";
        let little: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
        let big: Vec<u8> = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
        for saved in [
            [b"\xef\xbb\xbf", text.as_bytes()].concat(),
            [b"\xff\xfe".as_slice(), &little].concat(),
            [b"\xfe\xff".as_slice(), &big].concat(),
            little,
            big,
        ] {
            assert_eq!(*decode_text(&saved).unwrap(), text);
        }
        assert!(decode_text(b"caf\xe9").is_err());
    }

    #[test]
    fn secret_loses_its_line_ending_and_is_never_overwritten() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("pin");
        write_new_private(&path, "\u{feff}open sesame\r\n").unwrap();
        assert!(write_new_private(&path, "another").is_err());
        assert_eq!(*read_secret(&path).unwrap(), "open sesame");
    }
}
