//! A PDF that lacks only its signature's bytes.

use std::ops::Range;

use memchr::memmem;
use muhar_pki::{Detached, sha256_of_parts};

use crate::document::Document;
use crate::error::Result;
use crate::revision::{RANGE_KEY, byte_ranges};
use crate::signature::{self, BLANK_RANGE};
use crate::{Error, Options, Password, Warning};

/// A PDF with a stamp, and room for its signature.
pub struct Prepared {
    bytes: Vec<u8>,
    /// The hex string that the hash leaves out, with its brackets.
    gap: Range<usize>,
    hash: [u8; 32],
    warnings: Vec<Warning>,
}

impl Prepared {
    /// Adds an empty signature to a PDF.
    pub fn new(mut pdf: Vec<u8>, options: &Options) -> Result<Self> {
        options.check()?;
        let document = Document::open(&pdf, options.password.as_ref())?;
        let mut update = signature::update(&document, options)?;
        let mut warnings = std::mem::take(&mut update.warnings);
        warnings.extend((document.index.tail > 0).then_some(Warning::Tail(document.index.tail)));
        let mut update = update.finish();
        let prefix = pdf.len() - document.bytes.len();
        if options.drop_prefix {
            pdf.drain(..prefix);
        }
        // The file's own strings are copied into the update, but ours is the only one with this much room.
        let zeros = "00".repeat(options.reserve);
        let blank = format!("{RANGE_KEY} {BLANK_RANGE}\n/Contents <{zeros}>");
        let at =
            memmem::rfind(&update, blank.as_bytes()).expect("the update has a blank signature");
        let end = pdf.len() + at + blank.len();
        let gap = end - 2 * options.reserve - 2..end;
        let rest = pdf.len() + update.len() - gap.end;
        let range = format!("[0 {} {} {rest}]", gap.start, gap.end);
        let range = format!("{range:0$}", BLANK_RANGE.len());
        update[at + RANGE_KEY.len() + 1..][..range.len()].copy_from_slice(range.as_bytes());
        pdf.reserve_exact(update.len());
        pdf.extend(update);
        Ok(Self {
            warnings,
            ..Self::around(pdf, gap)
        })
    }

    /// Takes up a file that was saved from [`bytes`](Self::bytes).
    pub fn open(prepared: Vec<u8>) -> Result<Self> {
        let Some((gap, length)) = byte_ranges(&prepared).next() else {
            return Err(Error::Stage(
                "it is not a prepared PDF: it has no room for a signature".into(),
            ));
        };
        match prepared.get(gap.clone()) {
            Some([b'<', digits @ .., b'>']) if digits.iter().any(|&digit| digit != b'0') => {
                Err(Error::Stage(
                    "it is not a prepared PDF: its last signature is already in place".into(),
                ))
            }
            Some([b'<', .., b'>']) if prepared.len() == length => Ok(Self::around(prepared, gap)),
            _ => Err(Error::Stage(
                "the PDF has changed since it was prepared".into(),
            )),
        }
    }

    /// The same, for a file that may be encrypted.
    pub fn open_with(prepared: Vec<u8>, password: Option<&Password>) -> Result<Self> {
        let prepared = Self::open(prepared)?;
        if password.is_some() {
            Document::open(&prepared.bytes, password)?;
        }
        Ok(prepared)
    }

    /// The SHA-256 hash to have signed.
    pub fn hash(&self) -> [u8; 32] {
        self.hash
    }

    /// What [`new`](Self::new) found that a person should be told.
    pub fn warnings(&self) -> &[Warning] {
        &self.warnings
    }

    /// The file as it stands, to keep until the signature comes and to show to the signer.
    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// Gives the signed PDF, if this detached CMS is over [`hash`](Self::hash), verifies under the
    /// certificate in it, and fits. Whether that certificate is to be trusted is for a reader to say.
    pub fn embed(&self, cms: &[u8]) -> Result<Vec<u8>> {
        let cms = Detached::verify(cms, &self.hash)
            .map_err(|error| Error::Signature(error.to_string()))?
            .der;
        let (needed, reserved) = (cms.len(), self.gap.len() / 2 - 1);
        if needed > reserved {
            return Err(Error::NoRoom { needed, reserved });
        }
        let mut signed = self.bytes.clone();
        signed[self.gap.start + 1..][..2 * needed].copy_from_slice(hex::encode(cms).as_bytes());
        Ok(signed)
    }

    fn around(bytes: Vec<u8>, gap: Range<usize>) -> Self {
        Self {
            hash: sha256_of_parts(&[&bytes[..gap.start], &bytes[gap.end..]]),
            bytes,
            gap,
            warnings: Vec::new(),
        }
    }
}
