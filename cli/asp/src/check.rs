//! `check`: the KMS's own checks of a request, with nothing sent.

use std::path::PathBuf;

use anyhow::{Context, Result, bail};
use clap::Args;
use jiff::Timestamp;
use muhar_esign::Origin;
use muhar_pki::Certificate;
use muhar_terminal::print;

#[derive(Args)]
pub struct Arguments {
    /// An Esign or EsignStatus request, byte for byte as it was sent.
    #[arg(value_name = "REQUEST.xml")]
    request: PathBuf,
    /// The certificate that you registered [default: the one in the request's KeyInfo].
    #[arg(long = "cert", value_name = "FILE")]
    certificates: Vec<PathBuf>,
    /// An origin that you registered. May be repeated.
    #[arg(long = "origin", value_name = "URL")]
    origins: Vec<Origin>,
    /// Your registration allows SHA-1.
    #[arg(long)]
    allow_sha1: bool,
    /// When it was sent, like 2027-03-02T14:15:00 in IST [default: now].
    #[arg(long, value_name = "TIME", value_parser = |text: &str| muhar_esign::time::parse(text).ok_or("it is not such a time"))]
    at: Option<Timestamp>,
}

pub(crate) fn run(arguments: Arguments) -> Result<()> {
    let certificates = arguments
        .certificates
        .iter()
        .map(|path| Certificate::read(path).context("--cert"))
        .collect::<Result<Vec<_>>>()?;
    let body = muhar_files::read(&arguments.request)?;
    let now = arguments.at.unwrap_or_else(Timestamp::now);
    let mut found = muhar_esign::examine(&body, &certificates, arguments.allow_sha1, now);

    let mut unchecked = vec!["whether the aspId is registered and the txn is unused"];
    if certificates.is_empty() {
        unchecked.push(if found.has_certificate {
            "whether the certificate in KeyInfo is the registered one (--cert)"
        } else {
            "the signature's value (--cert)"
        });
    }
    match &found.request {
        Some(request) if !arguments.origins.is_empty() => found
            .faults
            .extend(Origin::check(&arguments.origins, request).err()),
        Some(request) if request.response_url.is_some() || request.redirect_url.is_some() => {
            unchecked.push("whether the URLs' origins are registered (--origin)")
        }
        _ => {}
    }
    print(found.faults.iter().map(|fault| match fault.document {
        Some(id) => format!("{fault} (document {id})"),
        None => fault.to_string(),
    }))?;
    if let Some(first) = found.faults.first() {
        bail!("the request would be refused with {}", first.code as u16);
    }
    print([
        "No fault found.".into(),
        format!("Not checked: {}.", unchecked.join("; ")),
    ])
}
