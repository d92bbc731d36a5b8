//! What a charter has only outside the SAM's core: the certificates of a CA's own keys.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use serde::{Deserialize, Serialize};

use super::terms::certificate_line;
use crate::Blob;

#[derive(Clone, Deserialize, Serialize)]
pub struct Chain {
    /// Of the key that the first certificate is for.
    pub purpose: String,
    /// In DER, up to the root.
    pub certificates: Vec<Blob>,
    /// It waits for `rotate`, so that others can come to trust it first.
    pub is_staged: bool,
}

impl Chain {
    /// For a transcript.
    pub fn lines(&self) -> Vec<String> {
        let staged = if self.is_staged {
            ", not yet in use"
        } else {
            ""
        };
        let title = format!("Chain       {}{staged}", self.purpose.escape_debug());
        let labels = ["Certificate"]
            .into_iter()
            .chain(core::iter::repeat("Issued by"));
        let certificates = labels.zip(&self.certificates).map(certificate_line);
        [title].into_iter().chain(certificates).collect()
    }
}
