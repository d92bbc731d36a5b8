//! A PDF that lacks only its signature's bytes.

use std::ops::Range;

use memchr::memmem;
use muhar_pki::{Detached, sha256_of_parts};

use crate::document::Document;
use crate::error::Result;
use crate::form::Form;
use crate::revision::{RANGE_KEY, byte_ranges};
use crate::seeds::Demands;
use crate::signature::{self, BLANK_RANGE};
use crate::{Error, Options, Password, Warning, signed};

/// A PDF with a stamp, and room for its signature.
pub struct Prepared {
    bytes: Vec<u8>,
    /// The hex string that the hash leaves out, with its brackets.
    gap: Range<usize>,
    hash: [u8; 32],
    warnings: Vec<Warning>,
    demands: Demands,
}

/// A PDF with room for a document timestamp.
#[doc(hidden)]
pub struct AwaitingTimestamp(Prepared);

impl Prepared {
    /// Adds an empty signature to a PDF.
    pub fn new(mut pdf: Vec<u8>, options: &Options) -> Result<Self> {
        options.check()?;
        let document = Document::open(&pdf, options.password.as_ref())?;
        let form = Form::read(&document, &document.catalog()?.1)?;
        let (mut update, demands) = signature::update(&document, &form, options)?;
        let mut warnings = signed::broken_ones(&pdf, &document, &form);
        warnings.append(&mut update.warnings);
        warnings.extend((document.index.tail > 0).then_some(Warning::Tail(document.index.tail)));
        let (update, prefix) = (update.finish(), pdf.len() - document.bytes.len());
        if options.drop_prefix {
            pdf.drain(..prefix);
        }
        Ok(Self {
            warnings,
            demands,
            ..Self::join(pdf, update, options.reserve)
        })
    }

    /// Takes up a file that was saved from [`bytes`](Self::bytes).
    pub fn open(prepared: Vec<u8>) -> Result<Self> {
        Self::open_with(prepared, None)
    }

    /// The same, for an encrypted file. The password is needed only if its field has seed values.
    pub fn open_with(prepared: Vec<u8>, password: Option<&Password>) -> Result<Self> {
        let gap = blank_gap(&prepared)?;
        // Reading a large file's structure takes time, and the update shows whether there is a need.
        let update = memmem::rfind(&prepared[..gap.start], b"%%EOF").unwrap_or(0);
        let mut demands = Demands::default();
        if password.is_some() || memmem::find(&prepared[update..], b"/SV ").is_some() {
            let document = Document::open(&prepared, password)?;
            let form = Form::read(&document, &document.catalog()?.1)?;
            if let Some(field) = form.signatures.iter().find(|field| field.is_blank) {
                demands = Demands::of(&document, field)?;
            }
        }
        Ok(Self {
            demands,
            ..Self::around(prepared, gap)
        })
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
    /// certificate in it, meets its field's demands, and fits. Whether that certificate is to be trusted is for a reader to say.
    pub fn embed(&self, cms: &[u8]) -> Result<Vec<u8>> {
        let cms = Detached::verify(cms, &self.hash)
            .map_err(|error| Error::Signature(error.to_string()))?;
        self.demands.check(cms.der, &cms.signer)?;
        fill(self.bytes.clone(), &self.gap, cms.der)
    }

    /// Appends an update that has a blank signature, and fills in its byte range.
    fn join(mut pdf: Vec<u8>, mut update: Vec<u8>, reserve: usize) -> Self {
        // The file's own strings are copied into the update, but ours is the only one with this much room.
        let zeros = "00".repeat(reserve);
        let blank = format!("{RANGE_KEY} {BLANK_RANGE}\n/Contents <{zeros}>");
        let at =
            memmem::rfind(&update, blank.as_bytes()).expect("the update has a blank signature");
        let end = pdf.len() + at + blank.len();
        let gap = end - 2 * reserve - 2..end;
        let rest = pdf.len() + update.len() - gap.end;
        let range = format!("[0 {} {} {rest}]", gap.start, gap.end);
        let range = format!("{range:0$}", BLANK_RANGE.len());
        update[at + RANGE_KEY.len() + 1..][..range.len()].copy_from_slice(range.as_bytes());
        pdf.reserve_exact(update.len());
        pdf.extend(update);
        Self::around(pdf, gap)
    }

    fn around(bytes: Vec<u8>, gap: Range<usize>) -> Self {
        Self {
            hash: sha256_of_parts(&[&bytes[..gap.start], &bytes[gap.end..]]),
            bytes,
            gap,
            warnings: Vec::new(),
            demands: Demands::default(),
        }
    }
}

#[doc(hidden)]
impl AwaitingTimestamp {
    /// Within what PDF/A allows.
    const RESERVE: usize = 24_000;

    pub fn new(pdf: Vec<u8>, password: Option<&Password>) -> Result<Self> {
        let document = Document::open(&pdf, password)?;
        let mut update = signature::timestamp(&document, Self::RESERVE)?;
        let mut warnings = std::mem::take(&mut update.warnings);
        warnings.retain(|warning| matches!(warning, Warning::Nonconforming(_)));
        let update = update.finish();
        Ok(Self(Prepared {
            warnings,
            ..Prepared::join(pdf, update, Self::RESERVE)
        }))
    }

    pub fn hash(&self) -> [u8; 32] {
        self.0.hash
    }

    pub fn warnings(&self) -> &[Warning] {
        &self.0.warnings
    }

    /// The caller has verified the token.
    pub fn embed(self, token: &[u8]) -> Result<Vec<u8>> {
        fill(self.0.bytes, &self.0.gap, token)
    }
}

fn blank_gap(prepared: &[u8]) -> Result<Range<usize>> {
    let stage = |cause: &str| Err(Error::Stage(cause.into()));
    let Some((gap, length)) = byte_ranges(prepared).next() else {
        return stage("it is not a prepared PDF: it has no room for a signature");
    };
    match prepared.get(gap.clone()) {
        Some([b'<', digits @ .., b'>']) if digits.iter().any(|&digit| digit != b'0') => {
            stage("it is not a prepared PDF: its last signature is already in place")
        }
        Some([b'<', .., b'>']) if prepared.len() == length => Ok(gap),
        _ => stage("the PDF has changed since it was prepared"),
    }
}

fn fill(mut pdf: Vec<u8>, gap: &Range<usize>, value: &[u8]) -> Result<Vec<u8>> {
    let (needed, reserved) = (value.len(), gap.len() / 2 - 1);
    if needed > reserved {
        return Err(Error::NoRoom { needed, reserved });
    }
    pdf[gap.start + 1..][..2 * needed].copy_from_slice(hex::encode(value).as_bytes());
    Ok(pdf)
}
