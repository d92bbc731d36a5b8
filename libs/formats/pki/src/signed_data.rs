//! CMS signatures (RFC 5652) with one signer and SHA-256.

use std::collections::BTreeSet;

use cms::cert::IssuerAndSerialNumber;
use cms::content_info::{CmsVersion, ContentInfo};
use cms::signed_data::{EncapsulatedContentInfo, SignedAttributes, SignerIdentifier, SignerInfo};
use der::asn1::{ObjectIdentifier, OctetString, SetOfVec};
use der::oid::db::{rfc5911, rfc5912};
use der::{Any, Decode, Encode, Sequence, Tag};
use muhar_x509::{SignedChoices, attribute, signed_attributes};
use x509_cert::attr::Attribute;
use x509_cert::spki::AlgorithmIdentifierOwned;

use crate::{Certificate, Error, sha256};

const SHA256: AlgorithmIdentifierOwned = AlgorithmIdentifierOwned {
    oid: rfc5912::ID_SHA_256,
    parameters: None,
};

/// A CMS signature that lacks only the signature value.
pub struct CmsDraft {
    signer: Certificate,
    content: EncapsulatedContentInfo,
    signed: SignedAttributes,
    unsigned: Vec<Attribute>,
    certificates: Vec<Any>,
    crls: Vec<Any>,
}

impl CmsDraft {
    /// Over a document that is not enclosed.
    pub fn detached(
        signer: &Certificate,
        hash: &[u8; 32],
        choices: &SignedChoices,
    ) -> Result<Self, Error> {
        let signed = choices.attributes(signer.as_ref(), hash)?;
        Ok(Self::new(signer, rfc5911::ID_DATA, signed, None))
    }

    pub fn enclosing(
        signer: &Certificate,
        kind: ObjectIdentifier,
        content: &[u8],
    ) -> Result<Self, Error> {
        let enclosed = Any::new(Tag::OctetString, content)?;
        let signed = signed_attributes(signer.as_ref(), kind, &sha256(content))?;
        Ok(Self::new(signer, kind, signed, Some(enclosed)))
    }

    fn new(
        signer: &Certificate,
        econtent_type: ObjectIdentifier,
        signed: SignedAttributes,
        econtent: Option<Any>,
    ) -> Self {
        Self {
            signer: signer.clone(),
            content: EncapsulatedContentInfo {
                econtent_type,
                econtent,
            },
            signed,
            unsigned: Vec::new(),
            certificates: Vec::new(),
            crls: Vec::new(),
        }
    }

    /// The DER `SET` whose SHA-256 hash the key signs (RFC 5652, 5.4).
    pub fn signed_attributes(&self) -> Result<Vec<u8>, Error> {
        Ok(self.signed.to_der()?)
    }

    /// No certificate is included unless it is added, not even the signer's.
    pub fn add_certificates(&mut self, certificates: &[Certificate]) -> Result<(), Error> {
        for certificate in certificates {
            self.certificates.push(Any::from_der(certificate.der())?);
        }
        Ok(())
    }

    pub fn add_crls(&mut self, crls: &[Any]) {
        self.crls.extend_from_slice(crls);
    }

    pub fn add_unsigned(
        &mut self,
        oid: ObjectIdentifier,
        value: &impl Encode,
    ) -> Result<(), Error> {
        self.unsigned.push(attribute(oid, value)?);
        Ok(())
    }

    pub fn finish(self, signature: &[u8]) -> Result<Vec<u8>, Error> {
        let signer = SignerInfo {
            version: CmsVersion::V1,
            sid: SignerIdentifier::IssuerAndSerialNumber(IssuerAndSerialNumber {
                issuer: self.signer.tbs().issuer.clone(),
                serial_number: self.signer.tbs().serial_number.clone(),
            }),
            digest_alg: SHA256,
            signed_attrs: Some(self.signed),
            signature_algorithm: self.signer.public_key().signature_algorithm(),
            signature: OctetString::new(signature)?,
            unsigned_attrs: (!self.unsigned.is_empty())
                .then(|| self.unsigned.try_into())
                .transpose()?,
        };
        let version = match self.content.econtent_type {
            rfc5911::ID_DATA => CmsVersion::V1,
            _ => CmsVersion::V3,
        };
        let data = SignedData {
            version,
            digest_algorithms: vec![SHA256].try_into()?,
            content: self.content,
            certificates: as_set(self.certificates)?,
            crls: as_set(self.crls)?,
            signers: vec![signer].try_into()?,
        };
        let content = ContentInfo {
            content_type: rfc5911::ID_SIGNED_DATA,
            content: Any::encode_from(&data)?,
        };
        Ok(content.to_der()?)
    }
}

/// `SignedData` whose certificates and CRLs stay the bytes that their issuers signed.
#[derive(Sequence)]
pub struct SignedData {
    pub version: CmsVersion,
    pub digest_algorithms: SetOfVec<AlgorithmIdentifierOwned>,
    pub content: EncapsulatedContentInfo,
    #[asn1(context_specific = "0", tag_mode = "IMPLICIT", optional = "true")]
    pub certificates: Option<Vec<Any>>,
    #[asn1(context_specific = "1", tag_mode = "IMPLICIT", optional = "true")]
    pub crls: Option<Vec<Any>>,
    pub signers: SetOfVec<SignerInfo>,
}

impl SignedData {
    /// Its first signer. What follows the CMS is ignored: a PDF pads it with zeros.
    pub fn signer_in(der: &[u8]) -> Option<SignerInfo> {
        let info = <ContentInfo as Decode>::decode(&mut der::SliceReader::new(der).ok()?).ok()?;
        let data: Self = info.content.decode_as().ok()?;
        data.signers.get(0).cloned()
    }

    /// The CMS with one more unsigned attribute. None unless it is DER, so that nothing else changes.
    pub fn with_unsigned(padded: &[u8], oid: ObjectIdentifier, value: &[u8]) -> Option<Vec<u8>> {
        let mut info =
            <ContentInfo as Decode>::decode(&mut der::SliceReader::new(padded).ok()?).ok()?;
        let mut data: Self = info.content.decode_as().ok()?;
        let is_der = Any::encode_from(&data).ok()? == info.content;
        let [mut signer] = <[_; 1]>::try_from(data.signers.into_vec())
            .ok()
            .filter(|_| is_der)?;
        let added = attribute(oid, &Any::from_der(value).ok()?).ok()?;
        signer
            .unsigned_attrs
            .get_or_insert_default()
            .insert(added)
            .ok()?;
        data.signers = vec![signer].try_into().ok()?;
        info.content = Any::encode_from(&data).ok()?;
        info.to_der().ok()
    }

    /// What the signer signed and the signature value, if the CMS is one of ours for this hash.
    pub fn signed_parts(
        der: &[u8],
        signer: &Certificate,
        hash: &[u8; 32],
    ) -> Option<([u8; 32], Vec<u8>)> {
        let info = Self::signer_in(der)?;
        let attributes = info.signed_attrs?.to_der().ok()?;
        SignedChoices::read(&attributes, signer, hash)?;
        Some((sha256(&attributes), info.signature.into_bytes()))
    }
}

/// In DER's order and without repeats. An empty set is left out.
fn as_set(items: Vec<Any>) -> Result<Option<Vec<Any>>, Error> {
    let encoded = items.iter().map(Encode::to_der);
    let encoded = encoded.collect::<Result<BTreeSet<_>, _>>()?;
    let items = encoded.iter().map(|der| Any::from_der(der));
    let items = items.collect::<Result<Vec<_>, _>>()?;
    Ok((!items.is_empty()).then_some(items))
}
