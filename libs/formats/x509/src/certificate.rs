//! A parsed certificate, with the bytes that it came from; and its names and times.

use alloc::vec::Vec;
use core::ops::RangeInclusive;
use core::time::Duration;

use der::asn1::{GeneralizedTime, ObjectIdentifier, UtcTime};
use der::oid::db::{rfc4519, rfc5912};
use der::{AnyRef, DateTime, Decode, Encode, Reader, SliceReader, Tag};
use jiff::Timestamp;
use sha2::{Digest, Sha256, Sha384, Sha512};
use x509_cert::TbsCertificate;
use x509_cert::ext::pkix::BasicConstraints;
use x509_cert::name::Name;
use x509_cert::time::{Time, Validity};

#[derive(Debug)]
pub struct Certificate {
    der: Vec<u8>,
    pub parsed: x509_cert::Certificate,
}

impl Certificate {
    pub fn from_der(der: &[u8]) -> der::Result<Self> {
        Ok(Self {
            parsed: x509_cert::Certificate::from_der(der)?,
            der: der.into(),
        })
    }

    pub fn der(&self) -> &[u8] {
        &self.der
    }

    pub fn tbs(&self) -> &TbsCertificate {
        &self.parsed.tbs_certificate
    }

    /// The DER `SubjectPublicKeyInfo`.
    pub fn key(&self) -> Vec<u8> {
        let key = self.tbs().subject_public_key_info.to_der();
        key.unwrap_or_default()
    }

    pub fn common_name(&self) -> &str {
        Self::text_in(&self.tbs().subject, rfc4519::CN).unwrap_or_default()
    }

    /// The first value of an attribute of a name, where it is text.
    pub fn text_in(name: &Name, kind: ObjectIdentifier) -> Option<&str> {
        let mut attributes = name.0.iter().flat_map(|set| set.0.iter());
        let found = attributes.find(|attribute| attribute.oid == kind)?;
        str::from_utf8(found.value.value()).ok()
    }

    pub fn not_after(&self) -> Timestamp {
        from_x509_time(self.tbs().validity.not_after)
    }

    pub fn is_valid_at(&self, time: Timestamp) -> bool {
        (from_x509_time(self.tbs().validity.not_before)..=self.not_after()).contains(&time)
    }

    pub fn is_ca(&self) -> bool {
        let limits = self.tbs().get::<BasicConstraints>();
        limits.is_ok_and(|found| found.is_some_and(|(_, limits)| limits.ca))
    }

    /// The digest that the issuer's key must have signed, and the signature. `None` if the issuer's
    /// name is another, or the algorithm does not suit its key.
    pub fn signed_by(&self, issuer: &Self) -> Option<(Vec<u8>, &[u8])> {
        use rfc5912::*;
        let is_rsa = issuer.tbs().subject_public_key_info.algorithm.oid == RSA_ENCRYPTION;
        let signed = self.tbs().to_der().ok()?;
        let digest = match (is_rsa, self.parsed.signature_algorithm.oid) {
            _ if self.tbs().issuer != issuer.tbs().subject => return None,
            (true, SHA_256_WITH_RSA_ENCRYPTION) | (false, ECDSA_WITH_SHA_256) => {
                Sha256::digest(signed).to_vec()
            }
            (true, SHA_384_WITH_RSA_ENCRYPTION) | (false, ECDSA_WITH_SHA_384) => {
                Sha384::digest(signed).to_vec()
            }
            (true, SHA_512_WITH_RSA_ENCRYPTION) | (false, ECDSA_WITH_SHA_512) => {
                Sha512::digest(signed).to_vec()
            }
            _ => return None,
        };
        Some((digest, self.parsed.signature.raw_bytes()))
    }
}

impl AsRef<Self> for Certificate {
    fn as_ref(&self) -> &Self {
        self
    }
}

/// The dates of a certificate that has been checked before, at a small part of the cost of parsing it.
pub fn validity(certificate: &[u8]) -> der::Result<RangeInclusive<Timestamp>> {
    let signed: AnyRef = SliceReader::new(AnyRef::from_der(certificate)?.value())?.decode()?;
    let mut fields = SliceReader::new(signed.value())?;
    // Any version, and then the serial number, the algorithm and the issuer.
    for _ in 0..3 + usize::from(fields.peek_tag()?.is_context_specific()) {
        fields.tlv_bytes()?;
    }
    let dates: Validity = fields.decode()?;
    Ok(from_x509_time(dates.not_before)..=from_x509_time(dates.not_after))
}

/// The key itself, out of a DER `SubjectPublicKeyInfo`.
pub fn key_bits(key: &[u8]) -> Option<Vec<u8>> {
    let key = x509_cert::spki::SubjectPublicKeyInfoRef::from_der(key).ok()?;
    Some(key.subject_public_key.raw_bytes().into())
}

/// UTCTime until 2049, as RFC 5280 and RFC 5652 both require.
pub fn to_x509_time(time: Timestamp) -> der::Result<Time> {
    let seconds = u64::try_from(time.as_second()).map_err(|_| Tag::UtcTime.value_error())?;
    let time = DateTime::from_unix_duration(Duration::from_secs(seconds))?;
    Ok(match UtcTime::from_date_time(time) {
        Ok(short) => Time::UtcTime(short),
        Err(_) => Time::GeneralTime(GeneralizedTime::from_date_time(time)),
    })
}

pub fn from_x509_time(time: Time) -> Timestamp {
    // RFC 5280's "no expiry", the last second of the year 9999, is just past jiff's range.
    let seconds = time.to_unix_duration().as_secs().try_into().ok();
    let time = seconds.and_then(|seconds| Timestamp::from_second(seconds).ok());
    time.unwrap_or(Timestamp::MAX)
}
