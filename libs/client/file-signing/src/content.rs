//! What is signed of each file.

use std::fs::File;
use std::io::Read;
use std::path::PathBuf;
use std::sync::Arc;

use muhar_asp::pdf::Prepared;
use muhar_asp::{Document, SignatureType};

/// Of a file that is not a PDF.
const MAX_SHOWN_BYTES: u64 = 256 << 20;

#[derive(Clone)]
pub(crate) struct Item {
    pub(crate) name: String,
    pub(crate) content: Content,
    pub(crate) out: PathBuf,
}

#[derive(Clone)]
pub(crate) enum Content {
    Pdf(Arc<Prepared>),
    /// With its hash.
    Other(PathBuf, [u8; 32]),
}

impl Item {
    pub(crate) fn document(&self, url: &str) -> Document {
        let (hash, kind) = match &self.content {
            Content::Pdf(pdf) => (pdf.hash(), SignatureType::Pkcs7Pdf),
            Content::Other(_, hash) => (*hash, SignatureType::Pkcs7Complete),
        };
        Document::new(hash, kind, &self.name, url)
    }
}

impl Content {
    /// Only ever what is being signed.
    pub(crate) fn bytes(&self) -> Option<Vec<u8>> {
        match self {
            Self::Pdf(pdf) => Some(pdf.bytes().into()),
            Self::Other(path, hash) => {
                let (file, mut bytes) = (File::open(path).ok()?, Vec::new());
                file.take(MAX_SHOWN_BYTES).read_to_end(&mut bytes).ok()?;
                (muhar_pki::sha256(&bytes) == *hash).then_some(bytes)
            }
        }
    }
}
