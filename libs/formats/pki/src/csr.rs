//! PKCS#10 certificate requests.

use der::asn1::BitString;
use der::{Decode, Encode};
use x509_cert::name::Name;
use x509_cert::request::{CertReq, CertReqInfo, Version};
use x509_cert::spki::AlgorithmIdentifierOwned;

use crate::{Error, PublicKey, sha256};

/// A request that lacks only the signature of its own key.
pub struct CsrDraft {
    info: CertReqInfo,
    algorithm: AlgorithmIdentifierOwned,
}

impl CsrDraft {
    pub fn new(subject: Name, key: &PublicKey) -> Self {
        Self {
            info: CertReqInfo {
                version: Version::V1,
                subject,
                public_key: key.info(),
                attributes: Default::default(),
            },
            algorithm: key.signature_algorithm(),
        }
    }

    pub fn digest(&self) -> Result<[u8; 32], Error> {
        Ok(sha256(&self.info.to_der()?))
    }

    pub fn finish(self, signature: &[u8]) -> Result<Vec<u8>, Error> {
        let request = CertReq {
            info: self.info,
            algorithm: self.algorithm,
            signature: BitString::from_bytes(signature)?,
        };
        Ok(request.to_der()?)
    }
}

/// The key in a request, once the request proves possession of it. The rest is not to be trusted.
pub fn csr_public_key(der: &[u8]) -> Result<PublicKey, Error> {
    let request = CertReq::from_der(der)?;
    let key = PublicKey::from_info(request.info.public_key.clone())?;
    key.verify_signed_der(&request.algorithm, &request.info, &request.signature)?;
    Ok(key)
}
