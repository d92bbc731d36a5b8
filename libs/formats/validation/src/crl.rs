//! Reads certificate revocation lists.

use std::collections::HashMap;

use anyhow::{Context, Result, ensure};
use der::oid::db::rfc5280;
use der::{Any, Decode};
use jiff::Timestamp;
use muhar_pki::{Certificate, from_x509_time};
use x509_cert::crl::{RevokedCert, TbsCertList};
use x509_cert::ext::pkix::crl::dp::DistributionPoint;
use x509_cert::ext::pkix::name::{DistributionPointName, GeneralName};
use x509_cert::ext::pkix::{CrlDistributionPoints, IssuingDistributionPoint};

use crate::chain::may_sign_crls;
use crate::signed::Signed;
use crate::{CLOCK_TOLERANCE, CrlReason, Revocation};

/// Remote 4.2.1.1: with more entries than this, a signature may hold only OCSP responses.
const MAX_EMBEDDED_ENTRIES: usize = 5;

/// A CRL that its issuer signed.
pub struct Crl {
    /// Kept only if it is short enough to go into a signature.
    pub embeddable: Option<Any>,
    pub this_update: Timestamp,
    pub next_update: Timestamp,
    revoked: HashMap<Vec<u8>, Revocation>,
    only_cas: bool,
    only_users: bool,
}

impl Crl {
    pub fn verify(der: &[u8], url: &str, issuer: &Certificate, now: Timestamp) -> Result<Self> {
        let crl = Self::kept(der, &[url.into()], issuer)?;
        ensure!(
            crl.this_update <= now + CLOCK_TOLERANCE && now < crl.next_update,
            "it is not current"
        );
        Ok(crl)
    }

    /// One of any age, from any of these addresses.
    pub fn kept(der: &[u8], urls: &[String], issuer: &Certificate) -> Result<Self> {
        let signed = Signed::from_der(der).context("it is not a DER CRL")?;
        // A version 1 CRL leaves its version out, and the decoder wants one.
        let has_version = signed.body.value().starts_with(&[2]);
        let version: &[u8] = if has_version { &[] } else { &[2, 1, 0] };
        let body = Any::new(der::Tag::Sequence, [version, signed.body.value()].concat())?;
        let body: TbsCertList = body.decode_as().context("it is not a CRL")?;
        ensure!(
            may_sign_crls(issuer)
                && body.issuer == *issuer.subject()
                && signed.is_signed_by(issuer.public_key()),
            "the certificate's issuer did not sign it"
        );
        let next_update = from_x509_time(body.next_update.context("it has no nextUpdate")?);

        let (mut only_cas, mut only_users) = (false, false);
        for extension in body.crl_extensions.iter().flatten() {
            if extension.extn_id != rfc5280::ID_CE_ISSUING_DISTRIBUTION_POINT {
                ensure!(
                    !extension.critical,
                    "it is a delta CRL, or has another critical extension"
                );
                continue;
            }
            // A CA may split its list. Only the part that the certificate points to can clear it.
            let scope = IssuingDistributionPoint::from_der(extension.extn_value.as_bytes())?;
            let is_here = scope.distribution_point.is_none()
                || names(scope.distribution_point)
                    .iter()
                    .any(|name| urls.contains(name));
            let is_partial = scope.only_some_reasons.is_some()
                || scope.indirect_crl
                || scope.only_contains_attribute_certs;
            ensure!(
                is_here && !is_partial,
                "it covers other certificates, or only some reasons"
            );
            (only_cas, only_users) = (scope.only_contains_ca_certs, scope.only_contains_user_certs);
        }

        let entries = body.revoked_certificates.unwrap_or_default();
        let embeddable = (entries.len() <= MAX_EMBEDDED_ENTRIES).then(|| Any::from_der(der));
        Ok(Self {
            embeddable: embeddable.transpose()?,
            this_update: from_x509_time(body.this_update),
            next_update,
            revoked: entries.iter().map(read_entry).collect::<Result<_>>()?,
            only_cas,
            only_users,
        })
    }

    pub fn status(&self, certificate: &Certificate) -> Result<Option<Revocation>> {
        let is_excluded = if certificate.is_ca() {
            self.only_users
        } else {
            self.only_cas
        };
        ensure!(!is_excluded, "it covers another kind of certificate");
        Ok(self.revoked.get(certificate.serial()).copied())
    }
}

fn read_entry(entry: &RevokedCert) -> Result<(Vec<u8>, Revocation)> {
    let mut reason = CrlReason::Unspecified;
    for extension in entry.crl_entry_extensions.iter().flatten() {
        match extension.extn_id {
            rfc5280::ID_CE_CRL_REASONS => {
                reason = CrlReason::from_der(extension.extn_value.as_bytes())?
            }
            _ => ensure!(!extension.critical, "an entry has a critical extension"),
        }
    }
    let time = from_x509_time(entry.revocation_date);
    let serial = entry.serial_number.as_bytes();
    Ok((serial.into(), Revocation { time, reason }))
}

pub fn urls(certificate: &Certificate) -> Vec<String> {
    let CrlDistributionPoints(points) = certificate.extension().unwrap_or_default();
    let is_whole =
        |point: &DistributionPoint| point.reasons.is_none() && point.crl_issuer.is_none();
    let points = points.into_iter().filter(is_whole);
    crate::usable(points.flat_map(|point| names(point.distribution_point)))
}

fn names(point: Option<DistributionPointName>) -> Vec<String> {
    match point {
        Some(DistributionPointName::FullName(names)) => names.into_iter().filter_map(uri).collect(),
        _ => Vec::new(),
    }
}

pub(crate) fn uri(name: GeneralName) -> Option<String> {
    match name {
        GeneralName::UniformResourceIdentifier(uri) => Some(uri.to_string()),
        _ => None,
    }
}
