//! The certificates and revocation data at hand, and what they say of one certificate.

use der::{Any, Decode, Encode};
use jiff::Timestamp;
use muhar_pdf::{Signature, Store};
use muhar_pki::{AnyCms, Certificate, RevocationArchive};
use muhar_validation::ocsp::{self, Status};
use muhar_validation::timestamp::SIGNATURE_TIMESTAMP;
use muhar_validation::{Revocation, crl, speaks_for};

/// None of it is believed until it verifies under the CA that it speaks for.
pub(crate) struct Evidence {
    pub(crate) certificates: Vec<Certificate>,
    ocsp: Vec<Vec<u8>>,
    crls: Vec<Vec<u8>>,
}

/// One CRL's or OCSP response's word on one certificate.
pub(crate) struct Word<'a> {
    pub(crate) der: &'a [u8],
    pub(crate) is_ocsp: bool,
    pub(crate) revocation: Option<Revocation>,
    pub(crate) this_update: Timestamp,
    next_update: Option<Timestamp>,
}

impl Word<'_> {
    pub(crate) fn speaks_for(&self, time: Timestamp) -> bool {
        speaks_for(self.this_update, self.next_update, time)
    }
}

impl Evidence {
    /// From the document's store, and from inside each signature and its timestamp.
    pub(crate) fn gather(store: Store, signatures: &[Signature]) -> Self {
        let certificates = store
            .certificates
            .iter()
            .filter_map(|der| Certificate::from_der(der).ok());
        let mut evidence = Self {
            certificates: certificates.collect(),
            ocsp: store.ocsp,
            crls: store.crls,
        };
        for cms in signatures
            .iter()
            .filter_map(|signature| signature.cms.as_ref())
        {
            let token = cms
                .unsigned_attribute(SIGNATURE_TIMESTAMP)
                .and_then(|token| AnyCms::read(token).ok());
            for cms in token.iter().chain([cms]) {
                evidence.certificates.extend_from_slice(&cms.certificates);
                evidence.crls.extend_from_slice(&cms.crls);
            }
            let archive = cms.signed_attribute(RevocationArchive::ATTRIBUTE);
            let archive = archive
                .and_then(|der| RevocationArchive::from_der(der).ok())
                .unwrap_or_default();
            let encoded = |all: Option<Vec<Any>>| {
                all.into_iter()
                    .flatten()
                    .filter_map(|each| each.to_der().ok())
            };
            evidence.ocsp.extend(encoded(archive.ocsp));
            evidence.crls.extend(encoded(archive.crls));
        }
        for all in [&mut evidence.ocsp, &mut evidence.crls] {
            all.sort();
            all.dedup();
        }
        evidence
    }

    /// Keeps an OCSP response or a CRL, if it is the issuer's word on the certificate.
    pub(crate) fn add(
        &mut self,
        der: Vec<u8>,
        certificate: &Certificate,
        issuer: &Certificate,
    ) -> bool {
        match by_ocsp(&der, certificate, issuer).or_else(|| by_crl(&der, certificate, issuer)) {
            Some(Word { is_ocsp: true, .. }) => self.ocsp.push(der),
            Some(_) => self.crls.push(der),
            None => return false,
        }
        true
    }

    /// All that its issuer has said of it, newest first.
    pub(crate) fn on(&self, certificate: &Certificate, issuer: &Certificate) -> Vec<Word<'_>> {
        let responses = self
            .ocsp
            .iter()
            .filter_map(|der| by_ocsp(der, certificate, issuer));
        let lists = self
            .crls
            .iter()
            .filter_map(|der| by_crl(der, certificate, issuer));
        let mut words: Vec<_> = responses.chain(lists).collect();
        words.sort_by_key(|word| std::cmp::Reverse(word.this_update));
        words
    }
}

fn by_ocsp<'a>(der: &'a [u8], certificate: &Certificate, issuer: &Certificate) -> Option<Word<'a>> {
    let response = ocsp::Response::kept(der, certificate, issuer).ok()?;
    Some(Word {
        der,
        is_ocsp: true,
        revocation: match response.status {
            Status::Good => None,
            Status::Revoked(revocation) => Some(revocation),
            Status::Unknown => return None,
        },
        this_update: response.this_update,
        next_update: response.next_update,
    })
}

fn by_crl<'a>(der: &'a [u8], certificate: &Certificate, issuer: &Certificate) -> Option<Word<'a>> {
    let list = crl::Crl::kept(der, &crl::urls(certificate), issuer).ok()?;
    let revocation = list.status(certificate).ok()?;
    // A CA may drop a certificate from its list once it has expired (RFC 5280, 3.3).
    (revocation.is_some() || list.this_update <= certificate.not_after()).then_some(Word {
        der,
        is_ocsp: false,
        revocation,
        this_update: list.this_update,
        next_update: Some(list.next_update),
    })
}
