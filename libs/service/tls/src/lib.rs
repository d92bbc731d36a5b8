//! TLS certificates and keys, read from the files that settings name.

mod credentials;
mod pinning;

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, ensure};
pub use credentials::create_identity;
use jiff::Timestamp;
use muhar_pki::{Certificate, PrivateKey};
pub use pinning::{Pinned, read_pinned};
use rustls::crypto::{CryptoProvider, aws_lc_rs};
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{ClientConfig, ServerConfig};

pub fn provider() -> Arc<CryptoProvider> {
    Arc::new(aws_lc_rs::default_provider())
}

/// Reads the `certificate` and `key` of a settings table. An error names the setting.
pub fn identity(table: &str, certificate: &Path, key: &Path) -> Result<Arc<SingleCertAndKey>> {
    let setting = || format!("{table}.certificate");
    let own = current_certificate(certificate).with_context(setting)?;
    let mut chain = Certificate::read_all_der(certificate).with_context(setting)?;
    chain.sort_by_key(|der| der != own.der());
    let chain = chain.into_iter().map(CertificateDer::from).collect();

    let der = PrivateKey::read_der(key).with_context(|| format!("{table}.key"))?;
    let unusable = |cause: &dyn std::fmt::Display| {
        let (key, certificate) = (key.display(), certificate.display());
        anyhow!("{table}.key: {key} is not the key of {certificate} ({cause})")
    };
    let der = PrivateKeyDer::try_from(der.as_slice()).map_err(|cause| unusable(&cause))?;
    let certified = CertifiedKey::from_der(chain, der.clone_key(), &provider());
    let certified = certified.map_err(|cause| unusable(&cause))?;
    Ok(Arc::new(certified.into()))
}

/// Reads a certificate that must be valid now.
pub fn current_certificate(path: &Path) -> Result<Certificate> {
    let certificate = Certificate::read(path)?;
    ensure!(
        certificate.is_valid_at(Timestamp::now()),
        "{} is valid only from {} to {}",
        path.display(),
        certificate.not_before(),
        certificate.not_after()
    );
    Ok(certificate)
}

/// For the public: TLS 1.2, which some ASPs' SDKs still need, and 1.3.
pub fn public_server(identity: Arc<SingleCertAndKey>) -> Result<ServerConfig> {
    let builder = ServerConfig::builder_with_provider(provider());
    let builder = builder.with_safe_default_protocol_versions()?;
    Ok(builder.with_no_client_auth().with_cert_resolver(identity))
}

/// For a link: TLS 1.3, from these clients alone.
pub fn pinned_server(
    identity: Arc<SingleCertAndKey>,
    clients: Arc<Pinned>,
) -> Result<ServerConfig> {
    let builder = ServerConfig::builder_with_provider(provider())
        .with_protocol_versions(&[&rustls::version::TLS13])?;
    Ok(builder
        .with_client_cert_verifier(clients)
        .with_cert_resolver(identity))
}

/// For a link: TLS 1.3, to these servers alone.
pub fn pinned_client(
    identity: Arc<SingleCertAndKey>,
    servers: Arc<Pinned>,
) -> Result<ClientConfig> {
    let builder = ClientConfig::builder_with_provider(provider())
        .with_protocol_versions(&[&rustls::version::TLS13])?;
    let builder = builder
        .dangerous()
        .with_custom_certificate_verifier(servers);
    Ok(builder.with_client_cert_resolver(identity))
}
