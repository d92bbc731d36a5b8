//! `verify-receipt`.

use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::{Args, Subcommand};
use muhar_terminal::print;
use muhar_verifier::{Keys, SignedPdf, find_document, verify_receipt};

#[derive(Subcommand)]
pub enum Command {
    /// Check a receipt offline.
    VerifyReceipt(ReceiptCheck),
}

#[derive(Args)]
pub struct ReceiptCheck {
    receipt: PathBuf,
    /// The log's key.
    #[arg(long, value_name = "FILE", required = true)]
    key: Vec<PathBuf>,
    /// The signature that it must be for: raw or CMS, in binary, base64 or PEM.
    #[arg(long, value_name = "FILE")]
    signature: Option<PathBuf>,
    /// The signed PDF, or any other file that was hashed and signed.
    #[arg(long, value_name = "FILE")]
    document: Option<PathBuf>,
}

pub fn run(Command::VerifyReceipt(check): Command) -> Result<()> {
    let keys = Keys::read(&check.key).context("--key")?;
    let signature = check.signature.as_deref();
    let signature = signature.map(muhar_files::read).transpose()?;
    let json = muhar_files::read_text(&check.receipt)?;
    let (record, checkpoint, position) =
        verify_receipt(&json, &keys, signature.as_ref().map(|bytes| &bytes[..]))?;
    let pdf = match &check.document {
        Some(path) => find_document(&record, position, path)?,
        None => None,
    };
    let position = position.or(pdf.as_ref().map(|pdf| pdf.position));
    let documents = position.map_or(&record.documents[..], |at| &record.documents[at..=at]);

    let mut lines = vec![
        format!(
            "Entry {} of {} is under a checkpoint of {} entries.",
            record.seq, checkpoint.origin, checkpoint.size
        ),
        format!(
            "Event        {} ({}) at {} IST",
            record.event,
            record.outcome,
            record.time_in_ist()
        ),
    ];
    let facts = [
        ("Account", &record.account),
        ("ASP", &record.asp),
        ("Transaction", &record.txn),
    ];
    for (name, value) in facts {
        lines.extend(value.as_ref().map(|value| format!("{name:<13}{value}")));
    }
    for each in documents {
        lines.push(format!("Document {}   SHA-256 {}", each.id, each.hash));
    }
    lines.extend(pdf.into_iter().flat_map(describe_coverage));
    lines.push(match position {
        Some(_) => "Verified: this is the signature that the log records.".into(),
        None => "Verified: the entry is in the log. No signature was compared; give --signature for that.".into(),
    });
    print(lines)
}

fn describe_coverage(pdf: SignedPdf) -> Vec<String> {
    let SignedPdf {
        number,
        signatures,
        covered,
        length,
        ..
    } = pdf;
    let which = format!("PDF          Signature {number} of {signatures}");
    if covered == length {
        return vec![format!("{which}, which covers the whole file.")];
    }
    vec![
        format!("{which}, which covers an earlier revision: the first {covered} of {length} bytes."),
        "             The rest was added later, and may change what the pages show. This receipt does not cover it.".into(),
        format!("             `head -c {covered}` on the file gives the PDF as it was signed."),
    ]
}
