//! The `pdf` commands, and the options that describe a stamp.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use clap::{Args, Subcommand};
use muhar_asp::pdf::{Layout, Mark, Options, Pages, Password, Place, Position, Prepared, Size};
use muhar_file_signing::{open_prepared, read, write_whole};
use muhar_pki::Detached;
use muhar_terminal::{plain, print};

use crate::opening::{Opening, note};
use crate::settings::Settings;
use crate::validation::{Extend, Verify};

#[derive(Subcommand)]
pub enum Command {
    /// Add a stamp and an empty signature to a PDF, and print the hash to have signed.
    Prepare {
        #[arg(value_name = "IN")]
        input: PathBuf,
        /// Keep this file unchanged until the signature comes.
        #[arg(long, value_name = "PREPARED")]
        out: PathBuf,
        #[command(flatten)]
        opening: Opening,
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
        #[command(flatten)]
        opening: Opening,
    },
    /// Store a signed PDF's validation data in it, and add a document timestamp, so that it outlasts its certificates.
    Extend(Extend),
    /// Say of each signature who made it and when, whether it is intact and trusted, and what has changed since.
    Verify(Verify),
}

#[derive(Args)]
#[command(
    next_help_heading = "A PDF's signature, which is invisible unless one of the first seven is given"
)]
pub struct Stamp {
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
    /// A TrueType or OpenType font, to try before the built-in ones and the machine's. May be repeated.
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

pub async fn run(config: Option<PathBuf>, command: Command) -> Result<()> {
    match command {
        Command::Extend(extend) => extend.run(&Settings::given(config)?).await,
        Command::Verify(verify) => verify.run(&Settings::given(config)?).await,
        Command::Prepare {
            input,
            out,
            opening,
            stamp,
        } => {
            muhar_files::ensure_absent(&out)?;
            let prepared = prepare(&input, &stamp.options(opening.password()?)?)?;
            write_whole(&out, prepared.bytes())?;
            print([hex::encode(prepared.hash())])
        }
        Command::Embed {
            prepared,
            signature,
            out,
            opening,
        } => {
            muhar_files::ensure_absent(&out)?;
            let signed = open_prepared(&prepared, opening.password()?.as_ref())?
                .embed(&Detached::read(&signature)?);
            let signed = signed.with_context(|| signature.display().to_string())?;
            write_whole(&out, &signed)
        }
    }
}

impl Stamp {
    pub(crate) fn options(&self, password: Option<Password>) -> Result<Options> {
        let is_shown = self.stamp
            || self.pages.is_some()
            || self.at.is_some()
            || self.size.is_some()
            || self.mark.is_some()
            || !self.fonts.is_empty();
        let (mut options, mut layout) = (Options::default(), Layout::default());
        layout.pages = self.pages.clone().unwrap_or_default();
        layout.position = self.at.unwrap_or_default();
        layout.size = self.size.unwrap_or_default();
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
        options.name = self.name.clone();
        options.reason = self.reason.clone();
        options.location = self.location.clone();
        options.reserve = self.reserve.unwrap_or(options.reserve);
        options.drop_prefix = self.drop_prefix;
        options.password = password;
        Ok(options)
    }
}

pub(crate) fn prepare(path: &Path, options: &Options) -> Result<Prepared> {
    let prepared = muhar_file_signing::prepare(path, options)?;
    if !prepared.bytes().starts_with(b"%PDF-") {
        eprintln!(
            "{} has bytes before %PDF-. They are kept, and some validators refuse such a file; see --drop-prefix.",
            plain(&path.to_string_lossy())
        );
    }
    prepared
        .warnings()
        .iter()
        .for_each(|warning| note(path, warning));
    Ok(prepared)
}
