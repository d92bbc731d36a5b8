//! Paths from a certificate to a root that the operator has named.

use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use der::asn1::ObjectIdentifier;
use der::oid::db::rfc5280;
use jiff::Timestamp;
use muhar_pki::Certificate;
use x509_cert::ext::pkix::{BasicConstraints, ExtendedKeyUsage, KeyUsage};

pub const MAX_LENGTH: usize = 16;
/// No policy is demanded and no name is relied on, so the last two cannot be broken.
const UNDERSTOOD: [ObjectIdentifier; 5] = [
    rfc5280::ID_CE_BASIC_CONSTRAINTS,
    rfc5280::ID_CE_KEY_USAGE,
    rfc5280::ID_CE_EXT_KEY_USAGE,
    rfc5280::ID_CE_CERTIFICATE_POLICIES,
    rfc5280::ID_CE_SUBJECT_ALT_NAME,
];

/// One or more roots, and any CAs under them.
#[derive(Clone)]
pub struct Anchors {
    all: Vec<Certificate>,
    /// Each of them that another issued, with that issuer. These signatures are verified only once.
    links: Vec<[Certificate; 2]>,
}

impl Anchors {
    pub fn read(path: &Path) -> Result<Self> {
        Self::read_all(&[path])
    }

    /// Each file must hold a root.
    pub fn read_all(paths: &[impl AsRef<Path>]) -> Result<Self> {
        let mut all = Vec::new();
        for path in paths.iter().map(AsRef::as_ref) {
            let own = Certificate::read_all(path)?;
            ensure!(
                own.iter().any(is_root),
                "{} holds no root certificate",
                path.display()
            );
            all.extend(own);
        }
        Ok(Self::new(all))
    }

    pub fn new(all: Vec<Certificate>) -> Self {
        let pairs = all
            .iter()
            .flat_map(|below| all.iter().map(|above| [below.clone(), above.clone()]));
        let links = pairs
            .filter(|[below, above]| below.verify_issued_by(above).is_ok())
            .collect();
        Self { all, links }
    }

    /// The certificate, then each issuer up to the root. `offered` may fill gaps, but is not trusted.
    pub fn chain(
        &self,
        certificate: &Certificate,
        offered: &[Certificate],
        now: Timestamp,
    ) -> Result<Vec<Certificate>> {
        let mut chain = Vec::new();
        let mut next = certificate;
        while chain.len() < MAX_LENGTH {
            let name = next.subject();
            ensure!(
                next.is_valid_at(now),
                "the certificate {:?} is not valid now",
                name.to_string()
            );
            let mut extensions = next.tbs().extensions.iter().flatten();
            ensure!(
                extensions.all(|each| !each.critical || UNDERSTOOD.contains(&each.extn_id)),
                "the certificate {:?} has a critical extension that Muhar does not apply",
                name.to_string()
            );
            chain.push(next.clone());
            if is_root(next) && self.all.iter().any(|anchor| anchor.der() == next.der()) {
                return Ok(chain);
            }
            let offered = offered.iter().filter(|offered| !is_root(offered));
            let candidates = self.all.iter().chain(offered);
            let issuers = candidates.clone().filter(|issuer| {
                may_issue(issuer, chain.len() - 1) && self.is_issued(next, issuer)
            });
            // A CA that was certified twice may be there twice.
            let issuer = issuers.min_by_key(|issuer| !issuer.is_valid_at(now));
            next = issuer.with_context(|| why_none_issued(next, candidates))?;
        }
        bail!("the chain has more than {MAX_LENGTH} certificates")
    }

    /// Fails once none of the lowest CAs has a chain, and so nothing that they issued can have one.
    pub fn check_valid_at(&self, time: Timestamp) -> Result<()> {
        let is_above = |ca: &Certificate| {
            let mut links = self.links.iter();
            links.any(|[below, above]| above.der() == ca.der() && below.subject() != ca.subject())
        };
        let lowest = self.all.iter().filter(|ca| !is_above(ca));
        let chains = lowest.map(|ca| self.chain(ca, &[], time).map(drop));
        chains.reduce(Result::or).unwrap_or(Ok(()))
    }

    fn is_issued(&self, certificate: &Certificate, issuer: &Certificate) -> bool {
        let is_known = |[below, above]: &[Certificate; 2]| {
            below.der() == certificate.der() && above.der() == issuer.der()
        };
        self.links.iter().any(is_known) || certificate.verify_issued_by(issuer).is_ok()
    }
}

fn why_none_issued<'a>(
    certificate: &Certificate,
    candidates: impl Iterator<Item = &'a Certificate>,
) -> String {
    let name = &certificate.tbs().issuer;
    let named: Vec<_> = candidates
        .filter(|issuer| issuer.subject() == name)
        .collect();
    let (name, below) = (name.to_string(), certificate.subject().to_string());
    if named.is_empty() {
        format!("no trusted CA is named {name:?}")
    } else if named
        .iter()
        .any(|issuer| certificate.verify_issued_by(issuer).is_ok())
    {
        format!("the constraints or the key usage of {name:?} do not let it certify {below:?}")
    } else {
        format!("the trusted CA named {name:?} did not sign {below:?} with SHA-2")
    }
}

pub fn is_root(certificate: &Certificate) -> bool {
    certificate.tbs().issuer == *certificate.subject()
}

/// `cas_below` counts the CAs between it and an end entity.
pub fn may_issue(issuer: &Certificate, cas_below: usize) -> bool {
    let allows = |limits: BasicConstraints| {
        let most = limits.path_len_constraint;
        limits.ca && most.is_none_or(|most| cas_below <= most.into())
    };
    let signs_certificates = |usage: KeyUsage| usage.key_cert_sign();
    issuer.extension().is_some_and(allows) && issuer.extension().is_none_or(signs_certificates)
}

pub fn may_sign_documents(certificate: &Certificate) -> bool {
    let allows = |usage: KeyUsage| usage.digital_signature() || usage.non_repudiation();
    !certificate.is_ca() && certificate.extension().is_none_or(allows)
}

pub fn may_sign_crls(issuer: &Certificate) -> bool {
    issuer
        .extension()
        .is_none_or(|usage: KeyUsage| usage.crl_sign())
}

pub(crate) fn has_purpose(certificate: &Certificate, purpose: ObjectIdentifier) -> bool {
    certificate
        .extension()
        .is_some_and(|ExtendedKeyUsage(all)| all.contains(&purpose))
}
