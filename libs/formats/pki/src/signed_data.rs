//! CMS signatures (RFC 5652) with one signer and SHA-256.

use std::collections::BTreeSet;

use cms::cert::IssuerAndSerialNumber;
use cms::content_info::{CmsVersion, ContentInfo};
use cms::signed_data::{EncapsulatedContentInfo, SignedAttributes, SignerIdentifier, SignerInfo};
use der::asn1::{ObjectIdentifier, OctetString, SetOfVec};
use der::oid::db::{rfc5911, rfc5912};
use der::{Any, Decode, Encode, Sequence, Tag};
use jiff::Timestamp;
use x509_cert::attr::Attribute;
use x509_cert::ext::pkix::name::GeneralName;
use x509_cert::serial_number::SerialNumber;
use x509_cert::spki::AlgorithmIdentifierOwned;
use x509_cert::time::Time;

use crate::{Certificate, Error, sha256, to_x509_time};

const SHA256: AlgorithmIdentifierOwned = AlgorithmIdentifierOwned {
    oid: rfc5912::ID_SHA_256,
    parameters: None,
};
/// Adobe's `adbe-revocationInfoArchival`.
const ARCHIVAL: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.2.840.113583.1.1.8");

/// A CMS signature that lacks only the signature value.
pub struct CmsDraft {
    signer: Certificate,
    content: EncapsulatedContentInfo,
    signed: SignedAttributes,
    unsigned: Vec<Attribute>,
    certificates: Vec<Any>,
    crls: Vec<Any>,
}

/// Whole CRLs and whole `OCSPResponse`s, in the form that PDF signatures carry (ISO 32000, 12.8).
#[derive(Clone, Debug, Default, Eq, PartialEq, Sequence)]
pub struct RevocationArchive {
    #[asn1(context_specific = "0", optional = "true")]
    pub crls: Option<Vec<Any>>,
    #[asn1(context_specific = "1", optional = "true")]
    pub ocsp: Option<Vec<Any>>,
}

/// All that a caller chooses of a document signature's signed attributes.
pub struct SignedChoices {
    pub time: Timestamp,
    pub archive: Option<RevocationArchive>,
}

impl SignedChoices {
    /// Reads a DER `SET` that is exactly what [`CmsDraft::detached`] makes for this signer and hash.
    ///
    /// So it has one `messageDigest`, and no attribute that the signer did not mean.
    pub fn read(attributes: &[u8], signer: &Certificate, hash: &[u8; 32]) -> Option<Self> {
        // Not as a set, whose decoder sorts in quadratic time.
        let list = Any::new(Tag::Sequence, Any::from_der(attributes).ok()?.value()).ok()?;
        let list: Vec<LooseAttribute> = list.decode_as().ok()?;
        let value = |oid| {
            let found = list.iter().find(|attribute| attribute.oid == oid)?;
            Some(found.values.value())
        };
        let time = Time::from_der(value(rfc5911::ID_SIGNING_TIME)?).ok()?;
        let archive = value(ARCHIVAL).map(RevocationArchive::from_der);
        let choices = Self {
            time: Timestamp::try_from(time.to_system_time()).ok()?,
            archive: archive.transpose().ok()?,
        };
        let rebuilt = CmsDraft::detached(signer, hash, &choices).ok()?;
        (rebuilt.signed_attributes().ok()? == attributes).then_some(choices)
    }
}

impl CmsDraft {
    /// Over a document that is not enclosed.
    pub fn detached(
        signer: &Certificate,
        hash: &[u8; 32],
        choices: &SignedChoices,
    ) -> Result<Self, Error> {
        let mut draft = Self::new(signer, rfc5911::ID_DATA, hash, None)?;
        let time = attribute(rfc5911::ID_SIGNING_TIME, &to_x509_time(choices.time)?)?;
        draft.signed.insert(time)?;
        if let Some(archive) = &choices.archive {
            draft.signed.insert(attribute(ARCHIVAL, archive)?)?;
        }
        Ok(draft)
    }

    pub fn enclosing(
        signer: &Certificate,
        kind: ObjectIdentifier,
        content: &[u8],
    ) -> Result<Self, Error> {
        let enclosed = Any::new(Tag::OctetString, content)?;
        Self::new(signer, kind, &sha256(content), Some(enclosed))
    }

    fn new(
        signer: &Certificate,
        econtent_type: ObjectIdentifier,
        hash: &[u8; 32],
        econtent: Option<Any>,
    ) -> Result<Self, Error> {
        let certificate = SigningCertificateV2::of(signer)?;
        let signed = vec![
            attribute(rfc5911::ID_CONTENT_TYPE, &econtent_type)?,
            attribute(rfc5911::ID_MESSAGE_DIGEST, &OctetString::new(*hash)?)?,
            attribute(rfc5911::ID_AA_SIGNING_CERTIFICATE_V_2, &certificate)?,
        ];
        Ok(Self {
            signer: signer.clone(),
            content: EncapsulatedContentInfo {
                econtent_type,
                econtent,
            },
            signed: signed.try_into()?,
            unsigned: Vec::new(),
            certificates: Vec::new(),
            crls: Vec::new(),
        })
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

#[derive(Sequence)]
struct LooseAttribute {
    oid: ObjectIdentifier,
    values: Any,
}

/// The signed attribute that names the signer's certificate (RFC 5035), with the default hash.
#[derive(Sequence)]
struct SigningCertificateV2 {
    certificates: Vec<EssCertIdV2>,
}

impl SigningCertificateV2 {
    fn of(certificate: &Certificate) -> Result<Self, Error> {
        let id = EssCertIdV2 {
            hash: OctetString::new(sha256(certificate.der()))?,
            issuer_serial: IssuerSerial {
                issuer: vec![GeneralName::DirectoryName(certificate.tbs().issuer.clone())],
                serial: certificate.tbs().serial_number.clone(),
            },
        };
        Ok(Self {
            certificates: vec![id],
        })
    }
}

#[derive(Sequence)]
struct EssCertIdV2 {
    hash: OctetString,
    issuer_serial: IssuerSerial,
}

#[derive(Sequence)]
struct IssuerSerial {
    issuer: Vec<GeneralName>,
    serial: SerialNumber,
}

fn attribute(oid: ObjectIdentifier, value: &impl Encode) -> Result<Attribute, Error> {
    let values = vec![Any::from_der(&value.to_der()?)?].try_into()?;
    Ok(Attribute { oid, values })
}
