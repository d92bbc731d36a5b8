//! What a registration authority asks for.

use der::asn1::{Null, OctetString};
use der::oid::db::rfc5912;
use der::{Any, Decode, Encode, Sequence, Tag};
use jiff::Timestamp;
use muhar_pki::{Error, Extension, HashAlgorithm, Name, PublicKey, extension, to_x509_time};
use x509_cert::ext::pkix::CrlReason;
use x509_cert::serial_number::SerialNumber;
use x509_cert::spki::{AlgorithmIdentifierOwned, SubjectPublicKeyInfoOwned};
use x509_cert::time::Time;

use crate::wire::{ACCEPTED, REJECTION, StatusInfo, tagged};

const CERTIFICATE_REQUEST: u8 = 2;
const REVOCATION_REQUEST: u8 = 11;
const CONFIRMATION: u8 = 24;

/// A `PKIBody`.
#[derive(Clone)]
pub struct Body(pub(crate) Any);

impl Body {
    /// `cr`. The sender vouches that the key's holder has proved possession (RFC 4211, 4).
    pub fn certificate_request(
        subject: &Name,
        key: &PublicKey,
        [start, end]: [Timestamp; 2],
        extensions: &[Extension],
    ) -> Result<Self, Error> {
        let template = Template {
            validity: Some(Validity {
                start: to_x509_time(start)?,
                end: to_x509_time(end)?,
            }),
            subject: Some(subject.clone()),
            key: Some(key.as_ref().clone()),
            extensions: (!extensions.is_empty()).then(|| extensions.into()),
            ..Template::default()
        };
        let message = RequestMessage {
            request: CertificateRequest { id: 0, template },
            ra_verified: Null,
        };
        Ok(Self(tagged(CERTIFICATE_REQUEST, &[message])?))
    }

    /// `certConf`, which accepts the certificate unless there is a fault to name.
    pub fn confirmation(certificate: &[u8], fault: Option<&str>) -> Result<Self, Error> {
        let text = fault
            .map(|fault| Any::new(Tag::Utf8String, fault.as_bytes()))
            .transpose()?;
        let status = CertificateStatus {
            hash: OctetString::new(hash_of_signature(certificate).hash(certificate))?,
            id: 0,
            status: StatusInfo {
                status: fault.map_or(ACCEPTED, |_| REJECTION),
                text: text.map(|text| vec![text]),
                failures: None,
            },
        };
        Ok(Self(tagged(CONFIRMATION, &[status])?))
    }

    /// `rr`. A hold is lifted with the reason `removeFromCRL`.
    pub fn revocation(issuer: &Name, serial: &[u8], reason: CrlReason) -> Result<Self, Error> {
        let details = RevocationDetails {
            certificate: Template {
                serial: Some(SerialNumber::from_der(
                    &Any::new(Tag::Integer, serial)?.to_der()?,
                )?),
                issuer: Some(issuer.clone()),
                ..Template::default()
            },
            entry: vec![extension(false, &reason)?],
        };
        Ok(Self(tagged(REVOCATION_REQUEST, &[details])?))
    }

    pub fn from_der(der: &[u8]) -> Result<Self, Error> {
        Ok(Self(Any::from_der(der)?))
    }

    pub fn to_der(&self) -> Result<Vec<u8>, Error> {
        Ok(self.0.to_der()?)
    }
}

/// RFC 4210, 5.3.18: the hash that the certificate's own signature uses.
fn hash_of_signature(certificate: &[u8]) -> HashAlgorithm {
    let parts = Vec::<Any>::from_der(certificate).unwrap_or_default();
    let algorithm = parts
        .get(1)
        .and_then(|part| part.decode_as::<AlgorithmIdentifierOwned>().ok());
    match algorithm.map(|algorithm| algorithm.oid) {
        Some(rfc5912::SHA_384_WITH_RSA_ENCRYPTION | rfc5912::ECDSA_WITH_SHA_384) => {
            HashAlgorithm::Sha384
        }
        Some(rfc5912::SHA_512_WITH_RSA_ENCRYPTION | rfc5912::ECDSA_WITH_SHA_512) => {
            HashAlgorithm::Sha512
        }
        _ => HashAlgorithm::Sha256,
    }
}

#[derive(Sequence)]
struct RequestMessage {
    request: CertificateRequest,
    #[asn1(context_specific = "0", tag_mode = "IMPLICIT")]
    ra_verified: Null,
}

#[derive(Sequence)]
struct CertificateRequest {
    id: u8,
    template: Template,
}

#[derive(Default, Sequence)]
struct Template {
    #[asn1(context_specific = "1", tag_mode = "IMPLICIT", optional = "true")]
    serial: Option<SerialNumber>,
    #[asn1(context_specific = "3", optional = "true")]
    issuer: Option<Name>,
    #[asn1(context_specific = "4", tag_mode = "IMPLICIT", optional = "true")]
    validity: Option<Validity>,
    #[asn1(context_specific = "5", optional = "true")]
    subject: Option<Name>,
    #[asn1(context_specific = "6", tag_mode = "IMPLICIT", optional = "true")]
    key: Option<SubjectPublicKeyInfoOwned>,
    #[asn1(context_specific = "9", tag_mode = "IMPLICIT", optional = "true")]
    extensions: Option<Vec<Extension>>,
}

#[derive(Sequence)]
struct Validity {
    #[asn1(context_specific = "0")]
    start: Time,
    #[asn1(context_specific = "1")]
    end: Time,
}

#[derive(Sequence)]
struct CertificateStatus {
    hash: OctetString,
    id: u8,
    status: StatusInfo,
}

#[derive(Sequence)]
struct RevocationDetails {
    certificate: Template,
    entry: Vec<Extension>,
}
