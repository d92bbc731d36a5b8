//! Writes a CRL in pieces, so that a long one need never be in memory.
//!
//! What is signed is [`Frame::head`], then each [`entry`], then [`Frame::tail`].

use anyhow::Result;
use der::asn1::{BitString, Ia5String, Uint};
use der::oid::db::rfc5280;
use der::{Any, Encode, Header, Tag, TagNumber};
use jiff::Timestamp;
use muhar_pki::{Certificate, authority_key_identifier, extension, to_x509_time};
use x509_cert::Version;
use x509_cert::crl::RevokedCert;
use x509_cert::ext::Extension;
use x509_cert::ext::pkix::name::{DistributionPointName, GeneralName};
use x509_cert::ext::pkix::{CrlNumber, IssuingDistributionPoint};
use x509_cert::serial_number::SerialNumber;

use crate::Revocation;

pub fn entry(serial: &[u8], revocation: Revocation) -> Result<Vec<u8>> {
    let reason = revocation.stated_reason();
    let reason = reason.map(|reason| extension(false, &reason));
    let entry = RevokedCert {
        serial_number: SerialNumber::new(serial)?,
        revocation_date: to_x509_time(revocation.time)?,
        crl_entry_extensions: reason.transpose()?.map(|reason| vec![reason]),
    };
    Ok(entry.to_der()?)
}

/// All of a `TBSCertList` but its entries.
pub struct Frame {
    pub head: Vec<u8>,
    pub tail: Vec<u8>,
    algorithm: Vec<u8>,
    entry_bytes: usize,
}

impl Frame {
    /// With `points`, it covers only the certificates that name one of those URLs (RFC 5280, 5.2.5),
    /// so that no part can pass for another.
    pub fn new(
        issuer: &Certificate,
        points: &[String],
        entry_bytes: usize,
        now: Timestamp,
        next_update: Timestamp,
    ) -> Result<Self> {
        let algorithm = issuer.public_key().signature_algorithm().to_der()?;
        let mut fields = [
            Version::V2.to_der()?,
            algorithm.clone(),
            issuer.subject().to_der()?,
            to_x509_time(now)?.to_der()?,
            to_x509_time(next_update)?.to_der()?,
        ]
        .concat();
        if entry_bytes > 0 {
            fields.extend(sequence_header(entry_bytes)?);
        }
        let tag = TagNumber::N0.context_specific(true);
        let tail = Any::new(tag, extensions(issuer, points, now)?.to_der()?)?.to_der()?;
        let header = sequence_header(fields.len() + entry_bytes + tail.len())?;
        Ok(Self {
            head: [header, fields].concat(),
            tail,
            algorithm,
            entry_bytes,
        })
    }

    /// What goes before the entries in the whole CRL, and what after.
    pub fn finish(self, signature: &[u8]) -> Result<[Vec<u8>; 2]> {
        let after = [
            self.tail,
            self.algorithm,
            BitString::from_bytes(signature)?.to_der()?,
        ]
        .concat();
        let header = sequence_header(self.head.len() + self.entry_bytes + after.len())?;
        Ok([[header, self.head].concat(), after])
    }
}

/// The number is the time in microseconds, so it rises with no counter to keep.
fn extensions(issuer: &Certificate, points: &[String], now: Timestamp) -> Result<Vec<Extension>> {
    // `x509-cert` 0.2 has the wrong OID for this and for the distribution point.
    let number = CrlNumber(Uint::new(&now.as_microsecond().to_be_bytes())?);
    let number = Extension {
        extn_id: rfc5280::ID_CE_CRL_NUMBER,
        ..extension(false, &number)?
    };
    let mut all = vec![
        extension(false, &authority_key_identifier(issuer)?)?,
        number,
    ];
    if !points.is_empty() {
        let uri = |url| Ia5String::new(url).map(GeneralName::UniformResourceIdentifier);
        let names = points.iter().map(uri).collect::<der::Result<_>>()?;
        let scope = IssuingDistributionPoint {
            distribution_point: Some(DistributionPointName::FullName(names)),
            only_contains_user_certs: false,
            only_contains_ca_certs: false,
            only_some_reasons: None,
            indirect_crl: false,
            only_contains_attribute_certs: false,
        };
        all.push(Extension {
            extn_id: rfc5280::ID_CE_ISSUING_DISTRIBUTION_POINT,
            ..extension(true, &scope)?
        });
    }
    Ok(all)
}

fn sequence_header(length: usize) -> der::Result<Vec<u8>> {
    Header::new(Tag::Sequence, length)?.to_der()
}
