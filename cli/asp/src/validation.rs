//! `pdf verify` and `pdf extend`.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use clap::Args;
use muhar_asp::pdf::Password;
use muhar_file_signing::{pdf_error, read, write_whole};
use muhar_pdf_validation::{Extended, Extender, Report, Verdict};
use muhar_terminal::{print, print_json};
use muhar_validation::Anchors;
use url::Url;

use crate::opening::{Opening, note};
use crate::settings::Settings;

#[derive(Args)]
pub struct Verify {
    #[arg(value_name = "PDF")]
    input: PathBuf,
    #[command(flatten)]
    roots: Roots,
    /// Also ask the CAs under those roots whether their certificates are revoked.
    #[arg(long)]
    online: bool,
    /// Print JSON.
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    opening: Opening,
}

#[derive(Args)]
pub struct Extend {
    #[arg(value_name = "IN")]
    input: PathBuf,
    #[arg(long, value_name = "OUT")]
    out: PathBuf,
    #[command(flatten)]
    authorities: Authorities,
    #[command(flatten)]
    opening: Opening,
}

#[derive(Args)]
struct Roots {
    /// The roots that you trust for signers and timestamps. May be repeated [default: `roots` in the settings].
    #[arg(long = "roots", value_name = "FILE")]
    root_files: Vec<PathBuf>,
}

#[derive(Args)]
pub(crate) struct Authorities {
    #[command(flatten)]
    roots: Roots,
    /// The RFC 3161 server for the document timestamp [default: `timestamp_url` in the settings, or no timestamp].
    #[arg(long, value_name = "URL", value_parser = muhar_esign::web_url)]
    timestamp_url: Option<Url>,
}

impl Verify {
    pub(crate) async fn run(self, settings: &Settings) -> Result<()> {
        let (roots, password) = (self.roots.read(settings)?, self.opening.password()?);
        ensure!(roots.is_some() || !self.online, "--online needs --roots");
        let pdf = read(&self.input)?;
        let reports =
            muhar_pdf_validation::verify(&pdf, password.as_ref(), roots.as_ref(), self.online);
        let reports = reports.await.map_err(|error| named(&self.input, error))?;
        let is_valid = |report: &&Report| report.verdict == Verdict::Valid;
        let (count, valid) = (reports.len(), reports.iter().filter(is_valid).count());
        if self.json {
            let all =
                serde_json::json!({ "valid": count > 0 && valid == count, "signatures": reports });
            print_json(&format!("{all:#}"))?;
        } else {
            print(reports.iter().flat_map(Report::lines))?;
        }
        ensure!(count > 0, "{} has no signature", self.input.display());
        let hint = match roots {
            None => ". Give --roots to have their signers checked",
            Some(_) if !self.online && reports.iter().any(Report::lacks_only_revocation_data) => {
                ". Give --online to have their CAs asked"
            }
            Some(_) => "",
        };
        ensure!(
            valid == count,
            "{valid} of {count} are shown to be valid{hint}"
        );
        Ok(())
    }
}

impl Extend {
    pub(crate) async fn run(self, settings: &Settings) -> Result<()> {
        muhar_files::ensure_absent(&self.out)?;
        let extender = self
            .authorities
            .extender(settings, self.opening.password()?)?;
        let extended = extender.extend(read(&self.input)?).await;
        let Extended { pdf, notes } = extended.map_err(|error| named(&self.input, error))?;
        notes.iter().for_each(|text| note(&self.input, text));
        write_whole(&self.out, &pdf)
    }
}

impl Roots {
    fn read(&self, settings: &Settings) -> Result<Option<Anchors>> {
        let set = settings.roots.iter().filter(|_| self.root_files.is_empty());
        let files: Vec<_> = self
            .root_files
            .iter()
            .cloned()
            .chain(set.map(|file| file.to_path_buf()))
            .collect();
        (!files.is_empty())
            .then(|| Anchors::read_all(&files).context("--roots"))
            .transpose()
    }
}

impl Authorities {
    pub(crate) fn extender(
        self,
        settings: &Settings,
        password: Option<Password>,
    ) -> Result<Extender> {
        let roots = self.roots.read(settings)?;
        let roots = roots.context("give --roots, or --config with a file that sets roots")?;
        Extender::new(
            roots,
            self.timestamp_url.or(settings.timestamp_url.clone()),
            password,
        )
    }

    pub(crate) fn is_given(&self) -> bool {
        self.timestamp_url.is_some() || !self.roots.root_files.is_empty()
    }
}

fn named(path: &Path, error: anyhow::Error) -> anyhow::Error {
    match error.downcast() {
        Ok(error) => pdf_error(path, error),
        Err(other) => other.context(path.display().to_string()),
    }
}
