//! Reads the files that are to be signed, and names and writes the results.

use std::io::{Read, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};
use muhar_asp::pdf::{Error, MAX_BYTES, Options, Password, Prepared};

pub fn prepare(path: &Path, options: &Options) -> Result<Prepared> {
    Prepared::new(read(path)?, options).map_err(|error| pdf_error(path, error))
}

pub fn open_prepared(path: &Path, password: Option<&Password>) -> Result<Prepared> {
    // A prepared PDF is a little larger than the largest original.
    let bytes = read_within(path, MAX_BYTES / 8 * 9)?;
    Prepared::open_with(bytes, password).map_err(|error| pdf_error(path, error))
}

/// With the file's name, and the option that would help.
pub fn pdf_error(path: &Path, error: Error) -> anyhow::Error {
    let error = match error {
        Error::Encrypted => anyhow!("{error}. Put that in a file, and give --pdf-password-file"),
        other => other.into(),
    };
    error.context(path.display().to_string())
}

/// By its name, so that a broken PDF is refused, or by its first bytes.
pub fn is_pdf(name: &Path, start: &[u8]) -> bool {
    name.extension()
        .is_some_and(|extension| extension.eq_ignore_ascii_case("pdf"))
        || start.starts_with(b"%PDF-")
}

/// `lease-signed.pdf` for a PDF, and `terms.txt.p7s` for another file.
pub fn signed_name(name: &Path, is_pdf: bool) -> PathBuf {
    let (start, ending) = match is_pdf {
        true => (name.file_stem(), "-signed.pdf"),
        false => (name.file_name(), ".p7s"),
    };
    let mut signed = start.unwrap_or_default().to_owned();
    signed.push(ending);
    signed.into()
}

/// The file appears whole or not at all, and never in place of another.
pub fn write_whole(path: &Path, bytes: &[u8]) -> Result<()> {
    let write = || {
        let mut draft = draft_beside(path)?;
        draft.write_all(bytes)?;
        draft.as_file().sync_all()?;
        draft
            .persist_noclobber(path)
            .map(drop)
            .map_err(std::io::Error::from)
    };
    write().with_context(|| format!("cannot write {}", path.display()))
}

pub(crate) fn draft_beside(path: &Path) -> std::io::Result<tempfile::NamedTempFile> {
    let usual = std::os::unix::fs::PermissionsExt::from_mode(0o666);
    tempfile::Builder::new()
        .permissions(usual)
        .tempfile_in(path.parent().unwrap_or(path))
        .map_err(|error| error.kind().into())
}

pub fn read(path: &Path) -> Result<Vec<u8>> {
    read_within(path, MAX_BYTES)
}

fn read_within(path: &Path, most: usize) -> Result<Vec<u8>> {
    let read = || {
        let file = muhar_files::open(path)?;
        let length = usize::try_from(file.metadata()?.len())?;
        ensure!(length <= most, "it is larger than 2 GiB");
        // With room for the update, so that adding it does not copy the file.
        let mut bytes = Vec::new();
        let room = bytes.try_reserve_exact(length + (length / 4).min(64 << 20) + (1 << 20));
        room.ok().context("there is not enough memory to hold it")?;
        file.take(most as u64 + 1).read_to_end(&mut bytes)?;
        ensure!(bytes.len() <= most, "it is larger than 2 GiB");
        Ok(bytes)
    };
    read().with_context(|| format!("cannot read {}", path.display()))
}
