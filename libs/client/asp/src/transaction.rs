//! A request that the ESP has acknowledged, and the check of its answer against it.

use muhar_esign::redirect::TxnRef;
use muhar_esign::{ErrorCode, Flow, Response, Status};
use muhar_pki::{Certificate, Detached, HashAlgorithm};
use muhar_protocol::{Document, ResCode, SignatureType, TxnId};
use serde::{Deserialize, Serialize};

use crate::Error;

/// Keep it, as JSON for instance, until the signatures come. Whoever has it can cancel the request.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Transaction {
    pub(crate) flow: Flow,
    pub(crate) txn: TxnId,
    pub(crate) res_code: ResCode,
    pub(crate) documents: Vec<Document>,
}

/// A final response in which each signature has been verified over its own hash.
///
/// That the signer's certificate is sound is the ESP's word.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Signed {
    /// The common name in the signer's certificate.
    pub signer: String,
    /// That certificate, in DER.
    pub certificate: Vec<u8>,
    /// One for each document, in order. `None` if the signer declined it.
    pub signatures: Vec<Option<Vec<u8>>>,
}

impl Transaction {
    /// Your own reference.
    pub fn txn(&self) -> &str {
        self.txn.as_str()
    }

    /// What the signer's browser carries to the ESP and back, and what `muhar signer approve` takes.
    pub fn txnref(&self) -> String {
        let (txn, res_code) = (self.txn.clone(), self.res_code);
        TxnRef { txn, res_code }.to_string()
    }

    /// What is to be signed, in order.
    pub fn hashes(&self) -> Vec<[u8; 32]> {
        self.documents.iter().map(|each| each.hash.0).collect()
    }

    /// For a response whose XML signature has been verified.
    pub(crate) fn outcome(&self, response: Response) -> Result<Option<Signed>, Error> {
        if response.txn.as_ref() != Some(&self.txn) || response.res_code != self.res_code {
            return Err(Error::OtherTransaction);
        }
        let (code, message) = response.error.unwrap_or_default();
        match response.status {
            Status::Pending => return Ok(None),
            Status::Failed => return Err(Error::Ended { code, message }),
            Status::Signed => {}
        }
        let certificate = response
            .certificate
            .and_then(|der| Certificate::from_der(&der).ok());
        let certificate = certificate.ok_or(Error::BadSignature {
            document: 1,
            cause: "the signer's certificate is missing".into(),
        })?;
        let verify = |document: &Document| {
            let mut signatures = response.signatures.iter();
            let given = signatures.find(|signature| signature.id == document.id);
            match &given.ok_or("the response leaves it out")?.outcome {
                Ok(signature) => {
                    check(signature, document, &certificate).map(|()| Some(signature.clone()))
                }
                Err((code, _)) if *code == ErrorCode::Rejected as u16 => Ok(None),
                Err((code, message)) => Err(format!("{code} {message}")),
            }
        };
        let signatures = self.documents.iter().map(|document| {
            verify(document).map_err(|cause| Error::BadSignature {
                document: document.id.into(),
                cause,
            })
        });
        Ok(Some(Signed {
            signatures: signatures.collect::<Result<_, _>>()?,
            signer: certificate.common_name().into(),
            certificate: certificate.der().into(),
        }))
    }
}

fn check(signature: &[u8], document: &Document, signer: &Certificate) -> Result<(), String> {
    let hash = &document.hash.0;
    if document.signature_type == SignatureType::Raw {
        let key = signer.public_key();
        let verified = key.verify(HashAlgorithm::Sha256, hash, signature);
        return verified.map_err(|error| error.to_string());
    }
    let found = Detached::verify(signature, hash).map_err(|error| error.to_string())?;
    match found.signer.der() == signer.der() {
        true => Ok(()),
        false => Err("another certificate than the response's made it".into()),
    }
}
