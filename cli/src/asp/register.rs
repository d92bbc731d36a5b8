//! The operator's register of ASPs.

use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use clap::{Args, Subcommand};
use jiff::Timestamp;
use muhar_esign::Origin;
use muhar_kms::Asp;
use muhar_pki::Certificate;
use muhar_protocol::{AspId, Blob, CertificateId};

#[derive(Subcommand)]
pub(super) enum Command {
    /// Register an ASP. This and the commands below are the ESP's operator's.
    #[command(mut_arg("name", |name| name.required(true)), mut_arg("certificates", |files| files.required(true)))]
    Add(Registration),
    /// Replace the given parts of a registration.
    Update(Registration),
    /// Show every registration.
    List,
    /// Refuse an ASP's requests, and stop its waiting transactions from being signed.
    Disable { id: AspId },
    /// Undo `disable`.
    Enable { id: AspId },
}

#[derive(Args)]
pub(super) struct Registration {
    /// The aspId in its requests.
    id: AspId,
    /// Its name, as signers see it.
    #[arg(long)]
    name: Option<String>,
    /// The certificate that verifies its requests, as PEM or DER. Give two while it rolls over.
    #[arg(long = "cert", value_name = "FILE")]
    certificates: Vec<PathBuf>,
    /// Where its callbacks and redirects may go and its documents may be fetched, like https://asp.example. May be repeated.
    #[arg(long = "origin", value_name = "URL")]
    origins: Vec<Origin>,
    /// Whether it may sign with SHA-1 [default: false].
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    allow_sha1: Option<bool>,
    /// Whether responses carry errorCode and errorMessage [default: true].
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    error_details: Option<bool>,
    /// Whether a PKCS7pdf stays under 8,192 bytes, with no timestamp and if need be less of the chain [default: false].
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    compact_pdf: Option<bool>,
    /// Whether a signer can sign only documents that their browser has checked against the hash [default: false].
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    require_check: Option<bool>,
}

pub(super) async fn run(config: &Path, command: Command) -> Result<()> {
    let registry = muhar_kms::Settings::load(config)?.registry().await?;
    let changed = match command {
        Command::List => None,
        Command::Add(registration) => {
            let mut asp = Asp::new(registration.id.clone());
            registration.into_edit()?(&mut asp);
            registry.add(&asp).await?;
            Some(asp.id)
        }
        Command::Update(registration) => {
            let id = registration.id.clone();
            registry.change(&id, registration.into_edit()?).await?;
            Some(id)
        }
        Command::Disable { id } => {
            registry.change(&id, |asp| asp.enabled = false).await?;
            Some(id)
        }
        Command::Enable { id } => {
            registry.change(&id, |asp| asp.enabled = true).await?;
            Some(id)
        }
    };
    let all = registry.list().await?;
    if all.is_empty() {
        eprintln!("No ASP is registered. `muhar asp add` registers one.");
    }
    let mut shown = all
        .iter()
        .filter(|asp| changed.as_ref().is_none_or(|id| *id == asp.id));
    Ok(shown.try_for_each(|asp| describe(&mut std::io::stdout(), asp))?)
}

impl Registration {
    fn into_edit(self) -> Result<impl FnOnce(&mut Asp)> {
        let mut certificates = Vec::new();
        for path in &self.certificates {
            let certificate = Certificate::read(path).context("--cert")?;
            let end = certificate.not_after();
            ensure!(
                Timestamp::now() < end,
                "--cert: {} expired at {end}",
                path.display()
            );
            certificates.push(Blob(certificate.der().into()));
        }
        Ok(move |asp: &mut Asp| {
            if let Some(name) = self.name {
                asp.name = name;
            }
            if !certificates.is_empty() {
                asp.certificates = certificates;
            }
            if !self.origins.is_empty() {
                asp.origins = self.origins;
            }
            asp.allow_sha1 = self.allow_sha1.unwrap_or(asp.allow_sha1);
            asp.error_details = self.error_details.unwrap_or(asp.error_details);
            asp.compact_pdf = self.compact_pdf.unwrap_or(asp.compact_pdf);
            asp.require_check = self.require_check.unwrap_or(asp.require_check);
        })
    }
}

fn describe(output: &mut impl Write, asp: &Asp) -> std::io::Result<()> {
    let state = if asp.enabled { "enabled" } else { "disabled" };
    writeln!(output, "{} ({state}): {}", asp.id, asp.name)?;
    for certificate in asp.parsed_certificates() {
        let fingerprint = CertificateId::of(certificate.der());
        writeln!(
            output,
            "  certificate  SHA-256 {fingerprint}, until {}",
            certificate.not_after()
        )?;
    }
    for origin in &asp.origins {
        writeln!(output, "  origin       {origin}")?;
    }
    writeln!(
        output,
        "  options      --allow-sha1={} --error-details={} --compact-pdf={} --require-check={}",
        asp.allow_sha1, asp.error_details, asp.compact_pdf, asp.require_check
    )
}
