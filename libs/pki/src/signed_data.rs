//! Detached CMS signatures (RFC 5652) over a document's SHA-256 hash.

use cms::cert::{CertificateChoices, IssuerAndSerialNumber};
use cms::content_info::{CmsVersion, ContentInfo};
use cms::signed_data::{
    CertificateSet, EncapsulatedContentInfo, SignedAttributes, SignedData, SignerIdentifier,
    SignerInfo, SignerInfos,
};
use der::asn1::{ObjectIdentifier, OctetString};
use der::oid::db::{rfc5911, rfc5912};
use der::{Any, Decode, Encode, Sequence};
use jiff::Timestamp;
use x509_cert::attr::Attribute;
use x509_cert::ext::pkix::name::GeneralName;
use x509_cert::serial_number::SerialNumber;
use x509_cert::spki::AlgorithmIdentifierOwned;
use x509_cert::time::Time;

use crate::{Certificate, Error, draft, sha256};

const SHA256: AlgorithmIdentifierOwned = AlgorithmIdentifierOwned {
    oid: rfc5912::ID_SHA_256,
    parameters: None,
};

/// A CMS signature that lacks only the signature value.
pub struct CmsDraft {
    signer: Certificate,
    attributes: SignedAttributes,
}

impl CmsDraft {
    pub fn new(signer: &Certificate, hash: &[u8; 32], time: Timestamp) -> Result<Self, Error> {
        let attributes = vec![
            attribute(rfc5911::ID_CONTENT_TYPE, &rfc5911::ID_DATA)?,
            attribute(rfc5911::ID_MESSAGE_DIGEST, &OctetString::new(*hash)?)?,
            attribute(rfc5911::ID_SIGNING_TIME, &draft::time(time)?)?,
            attribute(
                rfc5911::ID_AA_SIGNING_CERTIFICATE_V_2,
                &SigningCertificateV2::of(signer)?,
            )?,
        ];
        Ok(Self {
            signer: signer.clone(),
            attributes: attributes.try_into()?,
        })
    }

    /// The signing time in a DER `SET` of signed attributes.
    pub fn signing_time(attributes: &[u8]) -> Option<Timestamp> {
        let attributes = SignedAttributes::from_der(attributes).ok()?;
        let mut attributes = attributes.iter();
        let time = attributes.find(|attribute| attribute.oid == rfc5911::ID_SIGNING_TIME)?;
        let time = Time::from_der(&time.values.get(0)?.to_der().ok()?).ok()?;
        Timestamp::try_from(time.to_system_time()).ok()
    }

    /// The DER `SET` whose SHA-256 hash the key signs (RFC 5652, 5.4).
    pub fn signed_attributes(&self) -> Result<Vec<u8>, Error> {
        Ok(self.attributes.to_der()?)
    }

    pub fn finish(self, signature: &[u8]) -> Result<Vec<u8>, Error> {
        let signer = SignerInfo {
            version: CmsVersion::V1,
            sid: SignerIdentifier::IssuerAndSerialNumber(IssuerAndSerialNumber {
                issuer: self.signer.tbs().issuer.clone(),
                serial_number: self.signer.tbs().serial_number.clone(),
            }),
            digest_alg: SHA256,
            signed_attrs: Some(self.attributes),
            signature_algorithm: self.signer.public_key().signature_algorithm(),
            signature: OctetString::new(signature)?,
            unsigned_attrs: None,
        };
        let certificates = vec![CertificateChoices::Certificate(self.signer.parsed)];
        let data = SignedData {
            version: CmsVersion::V1,
            digest_algorithms: vec![SHA256].try_into()?,
            encap_content_info: EncapsulatedContentInfo {
                econtent_type: rfc5911::ID_DATA,
                econtent: None,
            },
            certificates: Some(CertificateSet(certificates.try_into()?)),
            crls: None,
            signer_infos: SignerInfos(vec![signer].try_into()?),
        };
        let content = ContentInfo {
            content_type: rfc5911::ID_SIGNED_DATA,
            content: Any::encode_from(&data)?,
        };
        Ok(content.to_der()?)
    }
}

/// The signed attribute that names the signer's certificate (RFC 5035), with the default hash.
#[derive(Debug, Eq, PartialEq, Sequence)]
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

#[derive(Debug, Eq, PartialEq, Sequence)]
struct EssCertIdV2 {
    hash: OctetString,
    issuer_serial: IssuerSerial,
}

#[derive(Debug, Eq, PartialEq, Sequence)]
struct IssuerSerial {
    issuer: Vec<GeneralName>,
    serial: SerialNumber,
}

fn attribute(oid: ObjectIdentifier, value: &impl Encode) -> Result<Attribute, Error> {
    let values = vec![Any::from_der(&value.to_der()?)?].try_into()?;
    Ok(Attribute { oid, values })
}
