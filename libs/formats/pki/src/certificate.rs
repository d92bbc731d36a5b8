//! A parsed X.509 certificate, with the bytes it came from.

use std::path::Path;
use std::sync::Arc;

use anyhow::Context;
use der::Decode;
use der::asn1::ObjectIdentifier;
use der::oid::AssociatedOid;
use der::oid::db::rfc4519;
use jiff::Timestamp;
use muhar_x509::from_x509_time;
use x509_cert::TbsCertificate;
use x509_cert::name::Name;

use crate::{Error, PublicKey, pem};

#[derive(Clone, Debug)]
pub struct Certificate {
    inner: Arc<muhar_x509::Certificate>,
    public_key: PublicKey,
}

impl Certificate {
    pub fn from_der(der: &[u8]) -> Result<Self, Error> {
        let inner = muhar_x509::Certificate::from_der(der)?;
        Ok(Self {
            public_key: PublicKey::from_info(inner.tbs().subject_public_key_info.clone())?,
            inner: inner.into(),
        })
    }

    /// Reads a certificate file. Of a chain, in any order, this is the end entity.
    pub fn read(path: &Path) -> anyhow::Result<Self> {
        Ok(Self::lowest(&Self::read_all(path)?).swap_remove(0))
    }

    /// Every certificate in a file; at least one.
    pub fn read_all(path: &Path) -> anyhow::Result<Vec<Self>> {
        let all = Self::read_all_der(path)?;
        let all: Result<_, _> = all.iter().map(|der| Self::from_der(der)).collect();
        all.with_context(|| format!("cannot use {}", path.display()))
    }

    /// Those that no other names as its issuer; or the first, if all do.
    pub fn lowest(all: &[Self]) -> Vec<Self> {
        let is_lowest = |candidate: &&Self| {
            let mut others = all.iter().filter(|other| other != candidate);
            others.all(|other| other.tbs().issuer != *candidate.subject())
        };
        let lowest: Vec<_> = all.iter().filter(is_lowest).cloned().collect();
        match lowest.is_empty() {
            true => all.iter().take(1).cloned().collect(),
            false => lowest,
        }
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
        self.inner.der()
    }

    pub fn to_pem(&self) -> String {
        pem::to_pem("CERTIFICATE", self.der())
    }

    pub fn public_key(&self) -> &PublicKey {
        &self.public_key
    }

    pub fn subject(&self) -> &Name {
        &self.tbs().subject
    }

    /// The first value of an attribute of the subject, where it is text.
    pub fn subject_attribute(&self, kind: ObjectIdentifier) -> Option<&str> {
        muhar_x509::Certificate::text_in(self.subject(), kind)
    }

    pub fn common_name(&self) -> &str {
        self.inner.common_name()
    }

    pub fn issuer_common_name(&self) -> &str {
        muhar_x509::Certificate::text_in(&self.tbs().issuer, rfc4519::CN).unwrap_or_default()
    }

    pub fn serial(&self) -> &[u8] {
        self.tbs().serial_number.as_bytes()
    }

    pub fn not_before(&self) -> Timestamp {
        from_x509_time(self.tbs().validity.not_before)
    }

    pub fn not_after(&self) -> Timestamp {
        self.inner.not_after()
    }

    pub fn is_valid_at(&self, time: Timestamp) -> bool {
        self.inner.is_valid_at(time)
    }

    pub fn is_ca(&self) -> bool {
        self.inner.is_ca()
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
        let parsed = &self.inner.parsed;
        let (algorithm, signature) = (&parsed.signature_algorithm, &parsed.signature);
        let key = &issuer.public_key;
        key.verify_signed_der(algorithm, self.tbs(), signature)
    }

    pub fn tbs(&self) -> &TbsCertificate {
        self.inner.tbs()
    }
}

impl PartialEq for Certificate {
    fn eq(&self, other: &Self) -> bool {
        self.der() == other.der()
    }
}

impl AsRef<muhar_x509::Certificate> for Certificate {
    fn as_ref(&self) -> &muhar_x509::Certificate {
        &self.inner
    }
}

impl PublicKey {
    /// For a partner, who may hand over either.
    pub fn read_alone_or_certified(path: &Path) -> anyhow::Result<Self> {
        Self::read(path).or_else(|_| Ok(Certificate::read(path)?.public_key().clone()))
    }
}
