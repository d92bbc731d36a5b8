//! The outer shape that CRLs and OCSP responses share: a body, an algorithm and a signature.

use anyhow::Result;
use der::asn1::BitString;
use der::{Any, Encode, Sequence};
use muhar_pki::{Certificate, PublicKey, sha256};
use x509_cert::spki::AlgorithmIdentifierOwned;

/// The body stays bytes, so that what is verified is what was signed.
#[derive(Sequence)]
pub(crate) struct Signed {
    pub(crate) body: Any,
    algorithm: AlgorithmIdentifierOwned,
    signature: BitString,
    /// Only in an OCSP response.
    #[asn1(context_specific = "0", optional = "true")]
    pub(crate) certificates: Option<Vec<Any>>,
}

impl Signed {
    pub(crate) fn is_signed_by(&self, key: &PublicKey) -> bool {
        key.verify_signed_der(&self.algorithm, &self.body, &self.signature)
            .is_ok()
    }
}

/// An OCSP response or a timestamp that lacks only its signature.
pub struct Draft {
    pub digest: [u8; 32],
    finish: Box<Finish>,
}

type Finish = dyn FnOnce(&[u8]) -> Result<Vec<u8>> + Send;

impl Draft {
    pub(crate) fn new(
        signed: &[u8],
        finish: impl FnOnce(&[u8]) -> Result<Vec<u8>> + Send + 'static,
    ) -> Self {
        Self {
            digest: sha256(signed),
            finish: Box::new(finish),
        }
    }

    /// It carries its signer's certificate. `wrap` puts the signed structure in its final form.
    pub(crate) fn of_body(
        body: &impl Encode,
        signer: &Certificate,
        wrap: fn(Vec<u8>) -> Result<Vec<u8>>,
    ) -> Result<Self> {
        let der = body.to_der()?;
        let algorithm = signer.public_key().signature_algorithm();
        let certificates = Some(vec![der::Decode::from_der(signer.der())?]);
        let body = der::Decode::from_der(&der)?;
        Ok(Self::new(&der, move |signature| {
            let signed = Signed {
                body,
                algorithm,
                signature: BitString::from_bytes(signature)?,
                certificates,
            };
            wrap(signed.to_der()?)
        }))
    }

    pub fn finish(self, signature: &[u8]) -> Result<Vec<u8>> {
        (self.finish)(signature)
    }
}

/// Those of a message's certificates whose keys we can use.
pub(crate) fn certificates(all: &Option<Vec<Any>>) -> Vec<Certificate> {
    let parse = |any: &Any| Certificate::from_der(&any.to_der().ok()?).ok();
    all.iter().flatten().filter_map(parse).collect()
}
