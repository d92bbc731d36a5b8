//! `muhar pdf`, and the options that describe a stamp.

use std::io::{Read, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use clap::{Args, Subcommand};
use muhar_asp::pdf::{Layout, MAX_BYTES, Mark, Options, Pages, Place, Position, Prepared, Size};
use muhar_pki::Detached;
use muhar_terminal::{plain, print};

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Add a stamp and an empty signature to a PDF, and print the hash to have signed.
    Prepare {
        #[arg(value_name = "IN")]
        input: PathBuf,
        /// Keep this file unchanged until the signature comes.
        #[arg(long, value_name = "PREPARED")]
        out: PathBuf,
        #[command(flatten)]
        stamp: Box<Stamp>,
    },
    /// Put a signature into a prepared PDF, if it is that file's.
    Embed {
        prepared: PathBuf,
        /// The CMS from the ESP's DocSignature, as DER, PEM or base64.
        #[arg(long, value_name = "DER")]
        signature: PathBuf,
        /// The signed PDF.
        #[arg(long, value_name = "OUT")]
        out: PathBuf,
    },
}

#[derive(Args)]
#[command(
    next_help_heading = "A PDF's signature, which is invisible unless one of the first seven is given"
)]
pub(crate) struct Stamp {
    /// Show a stamp, at the bottom right of the last page unless told otherwise.
    #[arg(long)]
    stamp: bool,
    /// all, first, last, or a list like 1,3-5,last.
    #[arg(long, visible_alias = "page", value_name = "PAGES")]
    pages: Option<Pages>,
    /// top-left, top-right, bottom-left or bottom-right; or X,Y in points from the bottom left of the page as it is shown.
    #[arg(long, value_name = "PLACE", allow_hyphen_values = true)]
    at: Option<Position>,
    /// In points [default: 180x60].
    #[arg(long, value_name = "WxH")]
    size: Option<Size>,
    /// Sign in this empty signature field.
    #[arg(long, value_name = "NAME", conflicts_with_all = ["pages", "at", "size"])]
    field: Option<String>,
    /// `tick`, or a PNG or JPEG file, to show beside the text.
    #[arg(long, value_name = "tick|FILE")]
    mark: Option<PathBuf>,
    /// A TrueType or OpenType font, for a script other than Latin or Devanagari. May be repeated.
    #[arg(long = "font", value_name = "FILE")]
    fonts: Vec<PathBuf>,
    /// The signer's name.
    #[arg(long)]
    pub(crate) name: Option<String>,
    /// Why it is signed.
    #[arg(long)]
    reason: Option<String>,
    /// Where it is signed.
    #[arg(long)]
    location: Option<String>,
    /// Room for the signature [default: 32000].
    #[arg(long, value_name = "BYTES")]
    reserve: Option<usize>,
    /// Leave out any bytes before %PDF-, which some validators refuse.
    #[arg(long)]
    drop_prefix: bool,
}

pub(crate) fn run(command: Command) -> Result<()> {
    match command {
        Command::Prepare { input, out, stamp } => {
            muhar_files::ensure_absent(&out)?;
            let prepared = prepare(&input, &stamp.options()?)?;
            write_whole(&out, prepared.bytes())?;
            print([hex::encode(prepared.hash())])
        }
        Command::Embed {
            prepared,
            signature,
            out,
        } => {
            muhar_files::ensure_absent(&out)?;
            let pdf =
                Prepared::open(read(&prepared)?).with_context(|| prepared.display().to_string())?;
            write_whole(
                &out,
                &pdf.embed(&Detached::read(&signature)?)
                    .with_context(|| signature.display().to_string())?,
            )
        }
    }
}

impl Stamp {
    pub(crate) fn options(&self) -> Result<Options> {
        let is_shown = self.stamp
            || self.pages.is_some()
            || self.at.is_some()
            || self.size.is_some()
            || self.mark.is_some()
            || !self.fonts.is_empty();
        let (mut options, mut layout) = (Options::default(), Layout::default());
        layout.pages = self.pages.clone().unwrap_or_default();
        (layout.position, layout.size) =
            (self.at.unwrap_or_default(), self.size.unwrap_or_default());
        options.place = match &self.field {
            Some(name) => Place::Field(name.clone()),
            None if is_shown => Place::Stamp(layout),
            None => Place::Invisible,
        };
        options.mark = match &self.mark {
            Some(word) if word.as_os_str() == "tick" => Some(Mark::tick()),
            Some(file) => Some(
                Mark::image(&muhar_files::read(file)?)
                    .with_context(|| file.display().to_string())?,
            ),
            None => None,
        };
        options.fonts = self
            .fonts
            .iter()
            .map(|file| read(file))
            .collect::<Result<_>>()?;
        (options.name, options.reason, options.location) = (
            self.name.clone(),
            self.reason.clone(),
            self.location.clone(),
        );
        options.reserve = self.reserve.unwrap_or(options.reserve);
        options.drop_prefix = self.drop_prefix;
        Ok(options)
    }
}

pub(crate) fn prepare(path: &Path, options: &Options) -> Result<Prepared> {
    let prepared =
        Prepared::new(read(path)?, options).with_context(|| path.display().to_string())?;
    if !prepared.bytes().starts_with(b"%PDF-") {
        eprintln!(
            "{} has bytes before %PDF-. They are kept, and some validators refuse such a file; see --drop-prefix.",
            plain(&path.to_string_lossy())
        );
    }
    Ok(prepared)
}

/// By its name, so that a broken PDF is refused, or by its first bytes.
pub(crate) fn is_pdf(name: &Path, start: &[u8]) -> bool {
    name.extension()
        .is_some_and(|extension| extension.eq_ignore_ascii_case("pdf"))
        || start.starts_with(b"%PDF-")
}

/// `lease-signed.pdf` for a PDF, and `terms.txt.p7s` for another file.
pub(crate) fn signed_name(name: &Path, is_pdf: bool) -> PathBuf {
    let mut signed = if is_pdf {
        name.file_stem()
    } else {
        name.file_name()
    }
    .unwrap_or_default()
    .to_owned();
    signed.push(if is_pdf { "-signed.pdf" } else { ".p7s" });
    signed.into()
}

/// The file appears whole or not at all, and never in place of another.
pub(crate) fn write_whole(path: &Path, bytes: &[u8]) -> Result<()> {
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

pub(crate) fn read(path: &Path) -> Result<Vec<u8>> {
    // A prepared PDF is a little larger than the largest original.
    let most = MAX_BYTES as u64 / 8 * 9;
    let read = || {
        let file = muhar_files::open(path)?;
        let length = file.metadata()?.len();
        anyhow::ensure!(length <= most, "it is larger than 2 GiB");
        // With room for the update, so that adding it does not copy the file.
        let mut bytes = Vec::with_capacity(length as usize / 4 * 5 + (1 << 20));
        file.take(most + 1).read_to_end(&mut bytes)?;
        anyhow::ensure!(bytes.len() as u64 <= most, "it is larger than 2 GiB");
        Ok(bytes)
    };
    read().with_context(|| format!("cannot read {}", path.display()))
}
