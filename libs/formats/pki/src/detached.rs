//! Checks a detached CMS signature, whoever made it.

use std::path::Path;

use cms::content_info::ContentInfo;
use der::oid::db::rfc5911;
use der::{AnyRef, Decode, Encode, Reader, SliceReader};

use crate::{Certificate, HashAlgorithm, SignedData, pem, sha256};

/// A signature that is over the given hash, and verifies under a certificate that it carries.
pub struct Detached<'a> {
    /// Without any padding.
    pub der: &'a [u8],
    pub signer: Certificate,
}

#[derive(Debug, thiserror::Error)]
pub enum DetachedError {
    #[error(
        "the signature is not a DER-encoded CMS with one signer. Ask for the type PKCS7pdf, not raw"
    )]
    NotCms,
    #[error("the signature encloses its content, and must be detached")]
    Enclosing,
    #[error("the signature is not over a SHA-256 hash")]
    OtherHash,
    #[error(
        "the signature is for another file: it is over the hash {theirs}, and this file's is {ours}"
    )]
    OtherFile { theirs: String, ours: String },
    #[error("no certificate in the signature verifies it as RSA PKCS#1 v1.5 or ECDSA")]
    Invalid,
}

impl<'a> Detached<'a> {
    /// Reads DER, PEM or base64.
    pub fn read(path: &Path) -> anyhow::Result<Vec<u8>> {
        let bytes = muhar_files::read(path)?;
        let decode = |label| pem::decode(&bytes, label).ok();
        let armoured = decode("PKCS7").or_else(|| decode("CMS"));
        Ok(armoured.map_or_else(|| bytes.to_vec(), |all| all[0].to_vec()))
    }

    pub fn verify(cms: &'a [u8], hash: &[u8; 32]) -> Result<Self, DetachedError> {
        let (der, data) = parse(cms).ok_or(DetachedError::NotCms)?;
        let [signer] = data.signers.as_slice() else {
            return Err(DetachedError::NotCms);
        };
        if data.content.econtent.is_some() {
            return Err(DetachedError::Enclosing);
        }
        if HashAlgorithm::from_oid(signer.digest_alg.oid) != Some(HashAlgorithm::Sha256) {
            return Err(DetachedError::OtherHash);
        }
        let mut signed = *hash;
        if let Some(attributes) = &signer.signed_attrs {
            let digests: Vec<_> = attributes
                .iter()
                .filter(|each| each.oid == rfc5911::ID_MESSAGE_DIGEST)
                .flat_map(|each| each.values.iter())
                .collect();
            let [theirs] = digests[..] else {
                return Err(DetachedError::NotCms);
            };
            if theirs.value() != hash {
                return Err(DetachedError::OtherFile {
                    theirs: hex::encode(theirs.value()),
                    ours: hex::encode(hash),
                });
            }
            signed = sha256(&attributes.to_der().map_err(|_| DetachedError::NotCms)?);
        }
        let signature = signer.signature.as_bytes();
        let carried = data.certificates.iter().flatten();
        let mut carried = carried.filter_map(|any| Certificate::from_der(&any.to_der().ok()?).ok());
        let signer = carried.find(|each| {
            let key = each.public_key();
            key.verify(HashAlgorithm::Sha256, &signed, signature)
                .is_ok()
        });
        let signer = signer.ok_or(DetachedError::Invalid)?;
        Ok(Self { der, signer })
    }
}

fn parse(cms: &[u8]) -> Option<(&[u8], SignedData)> {
    let mut reader = SliceReader::new(cms).ok()?;
    AnyRef::decode(&mut reader).ok()?;
    let (der, padding) = cms.split_at(reader.position().try_into().ok()?);
    let info = ContentInfo::from_der(der).ok()?;
    if info.content_type != rfc5911::ID_SIGNED_DATA || padding.iter().any(|&byte| byte != 0) {
        return None;
    }
    Some((der, info.content.decode_as().ok()?))
}
