//! Finds, in a file that someone holds, what a receipt's entry says was signed.

use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use muhar_pdf::Revision;
use muhar_pki::{Detached, SignedData, sha256, sha256_of_stream};
use muhar_protocol::Digest;

use crate::Record;

/// Signatures make a PDF a little larger than the largest original.
const MAX_PDF_BYTES: u64 = muhar_pdf::MAX_BYTES as u64 / 8 * 9;
const ANOTHER: &str = "the receipt is sound, but for another document";

/// Where a PDF holds the very signature that the entry records.
pub struct SignedPdf {
    /// Of the document in the entry.
    pub position: usize,
    /// Among the PDF's signatures, from 1.
    pub number: usize,
    pub signatures: usize,
    /// The signature covers this many bytes, from the start.
    pub covered: usize,
    pub length: usize,
}

/// `None` if the file is itself what was hashed. With a `position`, only that document will do.
pub fn find_document(
    record: &Record,
    position: Option<usize>,
    path: &Path,
) -> Result<Option<SignedPdf>> {
    ensure!(record.is("signed", "ok"), "the entry is not of a signing");
    let positions = |hash: [u8; 32]| {
        let all = 0..record.documents.len();
        all.filter(move |&at| {
            record.documents[at].hash.0 == hash && position.is_none_or(|wanted| wanted == at)
        })
    };
    let (hash, pdf) = read(path).with_context(|| format!("cannot read {}", path.display()))?;
    if positions(hash).next().is_some() {
        return Ok(None);
    }
    let revisions = Revision::all_in(&pdf)?;
    let mut numbered = revisions.iter().zip(1..);
    let (revision, number) = numbered
        .find(|(revision, _)| positions(revision.hash).next().is_some())
        .with_context(|| match revisions.len() {
            0 => ANOTHER.into(),
            _ => format!("{ANOTHER}: no signature in this PDF covers what was signed. A PDF that is saved anew, and not just added to, loses its signatures"),
        })?;
    let cms = Detached::verify(&revision.signature, &revision.hash).ok();
    let signer = cms.and_then(|cms| SignedData::signer_in(cms.der));
    let value = signer.map(|signer| Digest::of(signer.signature.as_bytes()));
    let position = positions(revision.hash)
        .find(|&at| value.is_some() && record.signatures.get(at) == value.as_ref())
        .context("the receipt is sound and for this PDF, but the PDF does not hold the signature that the log records")?;
    Ok(Some(SignedPdf {
        position,
        number,
        signatures: revisions.len(),
        covered: revision.length,
        length: pdf.len(),
    }))
}

/// A file's hash, and its bytes if it is a PDF that is not too large. It may be a pipe.
fn read(path: &Path) -> std::io::Result<([u8; 32], Vec<u8>)> {
    let (mut file, mut start) = (muhar_files::open(path)?, Vec::new());
    file.by_ref().take(1029).read_to_end(&mut start)?;
    if start.windows(5).any(|word| word == b"%PDF-") {
        file.by_ref().take(MAX_PDF_BYTES).read_to_end(&mut start)?;
        if start.len() as u64 <= MAX_PDF_BYTES {
            return Ok((sha256(&start), start));
        }
    }
    Ok((sha256_of_stream(start.chain(file))?, Vec::new()))
}
