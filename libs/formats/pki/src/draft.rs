//! Builds certificates. Every profile that Muhar issues is in [`Role`].

use std::net::IpAddr;

use der::Encode;
use der::asn1::{BitString, Ia5String, Null, ObjectIdentifier, OctetString};
use der::oid::AssociatedOid;
use der::oid::db::{rfc5280, rfc6960};
use jiff::{SignedDuration, Timestamp};
use muhar_x509::to_x509_time;
use x509_cert::ext::Extension;
use x509_cert::ext::pkix::crl::dp::DistributionPoint;
use x509_cert::ext::pkix::name::{DistributionPointName, GeneralName};
use x509_cert::ext::pkix::{
    AccessDescription, AuthorityInfoAccessSyntax, AuthorityKeyIdentifier, BasicConstraints,
    CrlDistributionPoints, ExtendedKeyUsage, KeyUsage, KeyUsages, SubjectAltName,
    SubjectKeyIdentifier,
};
use x509_cert::name::Name;
use x509_cert::serial_number::SerialNumber;
use x509_cert::time::Validity;
use x509_cert::{TbsCertificate, Version};

use crate::{Certificate, Error, PublicKey, random, sha256};

/// Certificates start this much in the past, for verifiers whose clocks are behind ours.
pub const BACKDATING: SignedDuration = SignedDuration::from_mins(5);

const MICROSOFT_DOCUMENT_SIGNING: ObjectIdentifier =
    ObjectIdentifier::new_unwrap("1.3.6.1.4.1.311.10.3.12");
const ADOBE_DOCUMENT_SIGNING: ObjectIdentifier =
    ObjectIdentifier::new_unwrap("1.2.840.113583.1.1.5");

/// What a certificate is for.
#[derive(Clone, Copy)]
pub enum Role<'a> {
    RootCa,
    IssuingCa,
    Subscriber,
    Timestamping,
    /// It answers for its issuer (RFC 6960, 4.2.2.2).
    OcspResponder,
    /// An ESP or an ASP, which signs XML messages.
    MessageSigner,
    /// A TLS server with these host names or addresses.
    TlsServer(&'a [String]),
    TlsClient,
}

/// A certificate that lacks only its signature.
pub struct CertificateDraft(TbsCertificate);

impl CertificateDraft {
    /// Without an issuer the certificate is self-signed.
    pub fn new(
        role: Role<'_>,
        subject: Name,
        key: &PublicKey,
        issuer: Option<&Certificate>,
        now: Timestamp,
        not_after: Timestamp,
    ) -> Result<Self, Error> {
        let mut serial = random::<16>();
        serial[0] = serial[0] & 0x3f | 0x40;
        let issuer_key = issuer.map_or(key, Certificate::public_key);
        let mut draft = Self(TbsCertificate {
            version: Version::V3,
            serial_number: SerialNumber::new(&serial)?,
            signature: issuer_key.signature_algorithm(),
            issuer: issuer.map_or(&subject, Certificate::subject).clone(),
            validity: Validity {
                not_before: to_x509_time(now - BACKDATING)?,
                not_after: to_x509_time(not_after)?,
            },
            subject,
            subject_public_key_info: key.info(),
            issuer_unique_id: None,
            subject_unique_id: None,
            extensions: None,
        });

        draft.add(false, SubjectKeyIdentifier(key_identifier(key)?))?;
        let own = || Ok(named_by_key(key_identifier(key)?));
        draft.add(false, issuer.map_or_else(own, authority_key_identifier)?)?;
        draft.add_role(role)?;
        Ok(draft)
    }

    fn add_role(&mut self, role: Role<'_>) -> Result<(), Error> {
        use KeyUsages::{CRLSign, DigitalSignature, KeyCertSign, NonRepudiation};
        let (usage, purposes) = match role {
            Role::RootCa | Role::IssuingCa => (KeyCertSign | CRLSign, vec![]),
            Role::Subscriber => (
                DigitalSignature | NonRepudiation,
                vec![
                    rfc5280::ID_KP_EMAIL_PROTECTION,
                    MICROSOFT_DOCUMENT_SIGNING,
                    ADOBE_DOCUMENT_SIGNING,
                ],
            ),
            Role::Timestamping => (
                DigitalSignature | NonRepudiation,
                vec![rfc5280::ID_KP_TIME_STAMPING],
            ),
            Role::OcspResponder => (DigitalSignature.into(), vec![rfc5280::ID_KP_OCSP_SIGNING]),
            Role::MessageSigner => (DigitalSignature | NonRepudiation, vec![]),
            Role::TlsServer(_) => (DigitalSignature.into(), vec![rfc5280::ID_KP_SERVER_AUTH]),
            Role::TlsClient => (DigitalSignature.into(), vec![rfc5280::ID_KP_CLIENT_AUTH]),
        };
        let constraints = BasicConstraints {
            ca: matches!(role, Role::RootCa | Role::IssuingCa),
            path_len_constraint: matches!(role, Role::IssuingCa).then_some(0),
        };
        self.add(true, constraints)?;
        self.add(true, KeyUsage(usage))?;
        if !purposes.is_empty() {
            // RFC 3161, 2.3.
            let is_critical = matches!(role, Role::Timestamping);
            self.add(is_critical, ExtendedKeyUsage(purposes))?;
        }
        if let Role::OcspResponder = role {
            // Nobody could be asked about it but itself, so it is short-lived instead.
            self.add_extensions(&[Extension {
                extn_id: rfc6960::ID_PKIX_OCSP_NOCHECK,
                critical: false,
                extn_value: OctetString::new(Null.to_der()?)?,
            }]);
        }
        if let Role::TlsServer(hosts) = role {
            let names = hosts.iter().map(|host| match host.parse::<IpAddr>() {
                Ok(address) => Ok(address.into()),
                Err(_) => Ia5String::new(host).map(GeneralName::DnsName),
            });
            self.add(false, SubjectAltName(names.collect::<der::Result<_>>()?))?;
        }
        Ok(())
    }

    /// Says where the issuer publishes its CRL, its OCSP responses and its own certificate.
    pub fn add_issuer_urls(&mut self, crl: &str, ocsp: &str, issuer: &str) -> Result<(), Error> {
        let uri = |url| Ia5String::new(url).map(GeneralName::UniformResourceIdentifier);
        let point = DistributionPoint {
            distribution_point: Some(DistributionPointName::FullName(vec![uri(crl)?])),
            reasons: None,
            crl_issuer: None,
        };
        let access = |access_method, access_location| AccessDescription {
            access_method,
            access_location,
        };
        let places = vec![
            access(rfc5280::ID_AD_OCSP, uri(ocsp)?),
            access(rfc5280::ID_AD_CA_ISSUERS, uri(issuer)?),
        ];
        self.add(false, CrlDistributionPoints(vec![point]))?;
        self.add(false, AuthorityInfoAccessSyntax(places))
    }

    pub fn add_extensions(&mut self, more: &[Extension]) {
        self.0
            .extensions
            .get_or_insert_default()
            .extend_from_slice(more);
    }

    pub fn serial(&self) -> &[u8] {
        self.0.serial_number.as_bytes()
    }

    /// What the issuer's key must sign.
    pub fn digest(&self) -> Result<[u8; 32], Error> {
        Ok(sha256(&self.0.to_der()?))
    }

    pub fn finish(self, signature: &[u8]) -> Result<Certificate, Error> {
        let certificate = x509_cert::Certificate {
            signature_algorithm: self.0.signature.clone(),
            tbs_certificate: self.0,
            signature: BitString::from_bytes(signature)?,
        };
        Certificate::from_der(&certificate.to_der()?)
    }

    fn add<T: AssociatedOid + Encode>(&mut self, critical: bool, value: T) -> Result<(), Error> {
        let extensions = self.0.extensions.get_or_insert_default();
        extensions.push(extension(critical, &value)?);
        Ok(())
    }
}

pub fn extension<T: AssociatedOid + Encode>(critical: bool, value: &T) -> Result<Extension, Error> {
    Ok(Extension {
        extn_id: T::OID,
        critical,
        extn_value: OctetString::new(value.to_der()?)?,
    })
}

/// How a certificate or a CRL names the CA that signed it.
pub fn authority_key_identifier(issuer: &Certificate) -> Result<AuthorityKeyIdentifier, Error> {
    Ok(named_by_key(match issuer.extension() {
        Some(SubjectKeyIdentifier(stated)) => stated,
        None => key_identifier(issuer.public_key())?,
    }))
}

fn named_by_key(id: OctetString) -> AuthorityKeyIdentifier {
    AuthorityKeyIdentifier {
        key_identifier: Some(id),
        authority_cert_issuer: None,
        authority_cert_serial_number: None,
    }
}

/// RFC 7093, method 1.
fn key_identifier(key: &PublicKey) -> Result<OctetString, Error> {
    Ok(OctetString::new(&sha256(key.bits())[..20])?)
}
