//! PKCS#10 certificate requests.

use alloc::vec;
use alloc::vec::Vec;

use der::asn1::BitString;
use der::oid::db::{rfc4519::CN, rfc5912};
use der::{Any, Decode, Encode, Tag};
use x509_cert::attr::AttributeTypeAndValue;
use x509_cert::name::Name;
use x509_cert::request::{CertReq, CertReqInfo, Version};
use x509_cert::spki::{AlgorithmIdentifierOwned, SubjectPublicKeyInfoOwned};

use crate::sha256;

/// A request that lacks only the signature of its own key.
pub struct CsrDraft(CertReqInfo);

impl CsrDraft {
    pub fn new(subject: Name, key: &impl AsRef<SubjectPublicKeyInfoOwned>) -> Self {
        Self::of(subject, key.as_ref().clone())
    }

    /// For a DER `SubjectPublicKeyInfo`.
    pub fn named(common_name: &str, key: &[u8]) -> der::Result<Self> {
        let (oid, value) = (CN, Any::new(Tag::Utf8String, common_name.as_bytes())?);
        let only = vec![AttributeTypeAndValue { oid, value }].try_into()?;
        Ok(Self::of(vec![only].into(), Decode::from_der(key)?))
    }

    fn of(subject: Name, public_key: SubjectPublicKeyInfoOwned) -> Self {
        Self(CertReqInfo {
            version: Version::V1,
            subject,
            public_key,
            attributes: Default::default(),
        })
    }

    pub fn digest(&self) -> der::Result<[u8; 32]> {
        Ok(sha256(&self.0.to_der()?))
    }

    pub fn finish(self, signature: &[u8]) -> der::Result<Vec<u8>> {
        let request = CertReq {
            algorithm: signature_algorithm(&self.0.public_key),
            info: self.0,
            signature: BitString::from_bytes(signature)?,
        };
        request.to_der()
    }
}

/// Names a key's signatures over SHA-256.
pub fn signature_algorithm(key: &SubjectPublicKeyInfoOwned) -> AlgorithmIdentifierOwned {
    let (oid, parameters) = match key.algorithm.oid {
        rfc5912::RSA_ENCRYPTION => (rfc5912::SHA_256_WITH_RSA_ENCRYPTION, Some(Any::null())),
        _ => (rfc5912::ECDSA_WITH_SHA_256, None),
    };
    AlgorithmIdentifierOwned { oid, parameters }
}
