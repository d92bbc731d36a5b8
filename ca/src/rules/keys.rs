//! The CA's own keys, and their certificates.

use jiff::Timestamp;
use muhar_custody::KeyName;
use muhar_pki::{Certificate, CertificateDraft};

pub(crate) const ROOT: KeyName = KeyName::first("ca-root");
pub(crate) const ISSUING: KeyName = KeyName::first("ca-issuing");
pub(crate) const TIMESTAMPING: KeyName = KeyName::first("ca-timestamping");

pub(crate) struct OwnCertificates {
    pub(crate) root: Certificate,
    pub(crate) issuer: Certificate,
    pub(crate) tsa: Certificate,
}

impl OwnCertificates {
    /// Nothing is signed with a key whose certificate, or one above that, has expired.
    pub(crate) fn valid(&self, key: KeyName, now: Timestamp) -> anyhow::Result<&Certificate> {
        for (name, certificate, setting) in [
            (ROOT, &self.root, "root"),
            (ISSUING, &self.issuer, "issuing"),
            (TIMESTAMPING, &self.tsa, "timestamp"),
        ] {
            anyhow::ensure!(
                certificate.is_valid_at(now),
                "authority.{setting}_certificate has expired; put a new one in its file, and send SIGHUP"
            );
            if name == key {
                return Ok(certificate);
            }
        }
        anyhow::bail!("{key} is not a CA's key")
    }
}

/// Says where its issuer's revocation data and certificate are.
pub(crate) fn add_urls(
    draft: &mut CertificateDraft,
    url: &str,
    issuer: &str,
) -> Result<(), muhar_pki::Error> {
    let (crl, certificate) = (format!("{url}/{issuer}.crl"), format!("{url}/{issuer}.cer"));
    draft.add_issuer_urls(&crl, &format!("{url}/ocsp"), &certificate)
}
