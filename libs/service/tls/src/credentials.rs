//! The files that a ceremony makes for a link.

use std::path::Path;

use anyhow::{Context, Result};
use jiff::{SignedDuration, Timestamp};
use muhar_pki::{CertificateDraft, KeyAlgorithm, PrivateKey, Role, attribute};

const VALIDITY: SignedDuration = SignedDuration::from_hours(10 * 365 * 24);

/// Makes a key and a self-signed certificate, unless the operator has supplied both.
pub fn create_identity(
    role: Role<'_>,
    name: &str,
    certificate: &Path,
    key_file: &Path,
) -> Result<()> {
    if certificate.exists() && key_file.exists() {
        return Ok(());
    }
    muhar_files::ensure_absent(certificate).context("link.certificate")?;
    let key = PrivateKey::generate(KeyAlgorithm::P256)?;
    let subject = muhar_pki::name(&[(attribute::CN, name)])?;
    let now = Timestamp::now();
    let draft = CertificateDraft::new(role, subject, key.public_key(), None, now, now + VALIDITY)?;
    let signature = key.sign(&draft.digest()?)?;
    muhar_files::write_new_private(key_file, key.to_pem()?).context("link.key")?;
    let pem = draft.finish(&signature)?.to_pem();
    muhar_files::write_new_public(certificate, pem).context("link.certificate")
}
