//! What a signer approves (I2).

use alloc::string::ToString;
use alloc::vec;
use alloc::vec::Vec;

use serde::{Deserialize, Serialize};
use strum::{Display, EnumString};

use crate::{
    AspId, CertificateId, Digest, DocHash, Invalid, ResCode, TxnId, Username, hash_fields,
};

/// Remote 4.2.1.1.
pub const MAX_DOCUMENTS: usize = 5;

/// A `responseSigType`.
#[derive(Clone, Copy, Debug, Deserialize, Display, EnumString, Eq, Hash, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
#[strum(serialize_all = "lowercase", ascii_case_insensitive)]
#[strum(parse_err_ty = Invalid, parse_err_fn = unknown_type)]
pub enum SignatureType {
    Raw,
    Pkcs7,
    Pkcs7Pdf,
    Pkcs7Complete,
}

fn unknown_type(_: &str) -> Invalid {
    Invalid("responseSigType must be raw, PKCS7, PKCS7pdf or PKCS7complete")
}

#[derive(Clone, Copy, Debug, Deserialize, Eq, PartialEq, Serialize)]
#[serde(deny_unknown_fields)]
pub struct Document {
    pub id: u8,
    pub hash: DocHash,
    pub signature_type: SignatureType,
}

/// One signer's wish to sign these documents, in this transaction, under this certificate.
#[derive(Clone, Debug, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub struct Intent {
    pub username: Username,
    pub certificate_id: CertificateId,
    pub asp: AspId,
    pub txn: TxnId,
    pub res_code: ResCode,
    /// The ticked documents, by rising id.
    pub documents: Vec<Document>,
}

impl CertificateId {
    /// Stands in an intent for the certificate that a one-time key does not have yet.
    pub fn one_time(algorithm: muhar_x509::KeyAlgorithm) -> Self {
        let name = serde_json::json!(algorithm);
        let name = name.as_str().unwrap_or_default();
        Self(hash_fields(&[b"muhar/1 one-time key", name.as_bytes()]).0)
    }
}

impl Intent {
    /// Whether there are one to five documents, by rising id.
    pub fn is_well_formed(&self) -> bool {
        (1..=MAX_DOCUMENTS).contains(&self.documents.len())
            && self.documents.is_sorted_by(|a, b| a.id < b.id)
    }

    pub fn digest(&self) -> Digest {
        let documents = self.documents.iter();
        let types: Vec<_> = documents.map(|d| d.signature_type.to_string()).collect();
        let mut fields = vec![
            b"muhar/1 intent".as_slice(),
            self.username.as_str().as_bytes(),
            &self.certificate_id.0,
            self.asp.as_str().as_bytes(),
            self.txn.as_str().as_bytes(),
            &self.res_code.0,
        ];
        for (document, signature_type) in self.documents.iter().zip(&types) {
            let id = core::slice::from_ref(&document.id);
            fields.extend([id, &document.hash.0, signature_type.as_bytes()]);
        }
        hash_fields(&fields)
    }
}
