//! A CMS signature's signed attributes. The KMS and the SAM must build the very same bytes.

use alloc::vec;
use alloc::vec::Vec;

use der::asn1::{ObjectIdentifier, OctetString, SetOfVec};
use der::oid::db::rfc5911;
use der::{Any, Decode, Encode, Sequence, Tag};
use jiff::Timestamp;
use x509_cert::attr::Attribute;
use x509_cert::ext::pkix::name::GeneralName;
use x509_cert::serial_number::SerialNumber;
use x509_cert::time::Time;

use crate::{Certificate, from_x509_time, sha256, to_x509_time};

/// Whole CRLs and whole `OCSPResponse`s, in the form that PDF signatures carry (ISO 32000, 12.8).
#[derive(Clone, Debug, Default, Eq, PartialEq, Sequence)]
pub struct RevocationArchive {
    #[asn1(context_specific = "0", optional = "true")]
    pub crls: Option<Vec<Any>>,
    #[asn1(context_specific = "1", optional = "true")]
    pub ocsp: Option<Vec<Any>>,
}

impl RevocationArchive {
    /// Adobe's `adbe-revocationInfoArchival`.
    pub const ATTRIBUTE: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.2.840.113583.1.1.8");
}

/// All that a caller chooses of a document signature's signed attributes.
pub struct SignedChoices {
    pub time: Timestamp,
    pub archive: Option<RevocationArchive>,
}

impl SignedChoices {
    /// Reads a DER `SET` that is exactly what [`Self::attributes`] makes for this signer and hash.
    ///
    /// So it has one `messageDigest`, and no attribute that the signer did not mean.
    pub fn read(
        attributes: &[u8],
        signer: &impl AsRef<Certificate>,
        hash: &[u8; 32],
    ) -> Option<Self> {
        // Not as a set, whose decoder sorts in quadratic time.
        let list = Any::new(Tag::Sequence, Any::from_der(attributes).ok()?.value()).ok()?;
        let list: Vec<LooseAttribute> = list.decode_as().ok()?;
        let value = |oid| {
            let found = list.iter().find(|attribute| attribute.oid == oid)?;
            Some(found.values.value())
        };
        let time = Time::from_der(value(rfc5911::ID_SIGNING_TIME)?).ok()?;
        let archive = value(RevocationArchive::ATTRIBUTE).map(RevocationArchive::from_der);
        let choices = Self {
            time: from_x509_time(time),
            archive: archive.transpose().ok()?,
        };
        let rebuilt = choices.attributes(signer.as_ref(), hash).ok()?;
        (rebuilt.to_der().ok()? == attributes).then_some(choices)
    }

    /// For a document that is not enclosed.
    pub fn attributes(
        &self,
        signer: &Certificate,
        hash: &[u8; 32],
    ) -> der::Result<SetOfVec<Attribute>> {
        let mut signed = signed_attributes(signer, rfc5911::ID_DATA, hash)?;
        signed.insert(attribute(
            rfc5911::ID_SIGNING_TIME,
            &to_x509_time(self.time)?,
        )?)?;
        if let Some(archive) = &self.archive {
            signed.insert(attribute(RevocationArchive::ATTRIBUTE, archive)?)?;
        }
        Ok(signed)
    }
}

/// The three that every signature has.
pub fn signed_attributes(
    signer: &Certificate,
    kind: ObjectIdentifier,
    hash: &[u8; 32],
) -> der::Result<SetOfVec<Attribute>> {
    let certificate = SigningCertificateV2::of(signer)?;
    let signed = vec![
        attribute(rfc5911::ID_CONTENT_TYPE, &kind)?,
        attribute(rfc5911::ID_MESSAGE_DIGEST, &OctetString::new(*hash)?)?,
        attribute(rfc5911::ID_AA_SIGNING_CERTIFICATE_V_2, &certificate)?,
    ];
    signed.try_into()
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
    fn of(certificate: &Certificate) -> der::Result<Self> {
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

pub fn attribute(oid: ObjectIdentifier, value: &impl Encode) -> der::Result<Attribute> {
    let values = vec![Any::from_der(&value.to_der()?)?].try_into()?;
    Ok(Attribute { oid, values })
}
