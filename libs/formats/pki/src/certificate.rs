//! A parsed X.509 certificate, with the bytes it came from.

use std::path::Path;
use std::sync::Arc;

use anyhow::Context;
use der::Decode;
use der::asn1::ObjectIdentifier;
use der::oid::AssociatedOid;
use der::oid::db::rfc4519;
use jiff::Timestamp;
use x509_cert::TbsCertificate;
use x509_cert::ext::pkix::BasicConstraints;
use x509_cert::name::Name;
use x509_cert::time::Time;

use crate::{Error, PublicKey, pem};

#[derive(Clone, Debug)]
pub struct Certificate {
    der: Arc<[u8]>,
    parsed: Arc<x509_cert::Certificate>,
    public_key: PublicKey,
}

impl Certificate {
    pub fn from_der(der: &[u8]) -> Result<Self, Error> {
        let parsed = x509_cert::Certificate::from_der(der)?;
        let info = parsed.tbs_certificate.subject_public_key_info.clone();
        Ok(Self {
            der: der.into(),
            public_key: PublicKey::from_info(info)?,
            parsed: parsed.into(),
        })
    }

    /// Reads a certificate file. Of a chain, in any order, this is the end entity.
    pub fn read(path: &Path) -> anyhow::Result<Self> {
        let mut all = Vec::new();
        for der in Self::read_all_der(path)? {
            let certificate = Self::from_der(&der);
            all.push(certificate.with_context(|| format!("cannot use {}", path.display()))?);
        }
        let issues_another = |candidate: &Self| {
            all.iter().any(|other| {
                other.der != candidate.der && other.tbs().issuer == *candidate.subject()
            })
        };
        let end = all.iter().position(|candidate| !issues_another(candidate));
        Ok(all.swap_remove(end.unwrap_or(0)))
    }

    /// The DER of every certificate in a file, of whatever key algorithm; at least one.
    pub fn read_all_der(path: &Path) -> anyhow::Result<Vec<Vec<u8>>> {
        let mut all = Vec::new();
        for der in pem::read(path, "CERTIFICATE")? {
            x509_cert::Certificate::from_der(&der)
                .with_context(|| format!("{} is not an X.509 certificate", path.display()))?;
            all.push(der.to_vec());
        }
        Ok(all)
    }

    pub fn der(&self) -> &[u8] {
        &self.der
    }

    pub fn to_pem(&self) -> String {
        pem::to_pem("CERTIFICATE", &self.der)
    }

    pub fn public_key(&self) -> &PublicKey {
        &self.public_key
    }

    pub fn subject(&self) -> &Name {
        &self.tbs().subject
    }

    /// The first value of an attribute of the subject, where it is text.
    pub fn subject_attribute(&self, kind: ObjectIdentifier) -> Option<&str> {
        attribute(self.subject(), kind)
    }

    pub fn common_name(&self) -> &str {
        self.subject_attribute(rfc4519::CN).unwrap_or_default()
    }

    pub fn issuer_common_name(&self) -> &str {
        attribute(&self.tbs().issuer, rfc4519::CN).unwrap_or_default()
    }

    pub fn serial(&self) -> &[u8] {
        self.tbs().serial_number.as_bytes()
    }

    pub fn not_before(&self) -> Timestamp {
        from_x509_time(self.tbs().validity.not_before)
    }

    pub fn not_after(&self) -> Timestamp {
        from_x509_time(self.tbs().validity.not_after)
    }

    pub fn is_valid_at(&self, time: Timestamp) -> bool {
        (self.not_before()..=self.not_after()).contains(&time)
    }

    pub fn is_ca(&self) -> bool {
        self.extension()
            .is_some_and(|limits: BasicConstraints| limits.ca)
    }

    /// `None` if it is absent, repeated or malformed.
    pub fn extension<'a, T: Decode<'a> + AssociatedOid>(&'a self) -> Option<T> {
        Some(self.tbs().get().ok()??.1)
    }

    /// Checks the issuer's name and signature, and nothing else.
    pub fn verify_issued_by(&self, issuer: &Self) -> Result<(), Error> {
        if self.tbs().issuer != *issuer.subject() {
            return Err(Error::BadSignature);
        }
        let (algorithm, signature) = (&self.parsed.signature_algorithm, &self.parsed.signature);
        let key = &issuer.public_key;
        key.verify_signed_der(algorithm, self.tbs(), signature)
    }

    pub fn tbs(&self) -> &TbsCertificate {
        &self.parsed.tbs_certificate
    }
}

fn attribute(name: &Name, kind: ObjectIdentifier) -> Option<&str> {
    let mut attributes = name.0.iter().flat_map(|set| set.0.iter());
    let found = attributes.find(|attribute| attribute.oid == kind)?;
    std::str::from_utf8(found.value.value()).ok()
}

pub fn from_x509_time(time: Time) -> Timestamp {
    // RFC 5280's "no expiry", the last second of the year 9999, is just past jiff's range.
    Timestamp::try_from(time.to_system_time()).unwrap_or(Timestamp::MAX)
}

impl PublicKey {
    /// For a partner, who may hand over either.
    pub fn read_alone_or_certified(path: &Path) -> anyhow::Result<Self> {
        Self::read(path).or_else(|_| Ok(Certificate::read(path)?.public_key().clone()))
    }
}
