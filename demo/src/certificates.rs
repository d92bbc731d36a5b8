//! The keys and certificates that no ceremony makes: for TLS, for ASPs and for test partners.

use anyhow::Result;
use jiff::{SignedDuration, Timestamp};
use muhar_files::{write_new_private, write_new_public};
use muhar_pki::{Certificate, CertificateDraft, KeyAlgorithm, PrivateKey, Role, attribute};

use crate::folder::Folder;

/// Gives the certificate's file.
pub(crate) fn create_signer(
    folder: &Folder,
    name: &str,
    directory: &str,
    algorithm: KeyAlgorithm,
) -> Result<String> {
    let (key, certificate) = certify(Role::MessageSigner, name, algorithm, None)?;
    let file = format!("{directory}/cert.pem");
    write_new_private(&folder.path.join(directory).join("key.pem"), key.to_pem()?)?;
    write_new_public(&folder.path.join(&file), certificate.to_pem())?;
    Ok(file)
}

/// The CA's key is thrown away, so trusting it trusts this one certificate and no other.
pub(crate) fn create_tls_certificate(folder: &Folder) -> Result<()> {
    let ca = certify(Role::RootCa, "Muhar Demo TLS CA", KeyAlgorithm::P256, None)?;
    let hosts = ["localhost", "127.0.0.1"].map(String::from);
    let role = Role::TlsServer(&hosts);
    let (key, certificate) = certify(role, "localhost", KeyAlgorithm::P256, Some(&ca))?;
    write_new_public(&folder.path.join("tls-ca.pem"), ca.1.to_pem())?;
    write_new_public(&folder.path.join("kms/tls.pem"), certificate.to_pem())?;
    write_new_private(&folder.path.join("kms/tls.key"), key.to_pem()?)
}

fn certify(
    role: Role<'_>,
    name: &str,
    algorithm: KeyAlgorithm,
    issuer: Option<&(PrivateKey, Certificate)>,
) -> Result<(PrivateKey, Certificate)> {
    let (key, now) = (PrivateKey::generate(algorithm)?, Timestamp::now());
    let subject = muhar_pki::name(&[(attribute::CN, name)])?;
    let end = now + SignedDuration::from_hours(24 * 800);
    let (signer, issuer) = issuer.map_or((&key, None), |(key, issuer)| (key, Some(issuer)));
    let draft = CertificateDraft::new(role, subject, key.public_key(), issuer, now, end)?;
    let signature = signer.sign(&draft.digest()?)?;
    Ok((key, draft.finish(&signature)?))
}
