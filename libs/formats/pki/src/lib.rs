//! Keys, X.509 certificates, CSRs and CMS.
//!
//! Whatever needs a signature is built in two steps, a digest to sign and then the finished
//! object, so the key can be in a file, in a token or behind the SAM.

mod any_cms;
mod certificate;
mod container;
mod csr;
mod detached;
mod draft;
mod extensions;
mod names;
mod pem;
mod private_key;
mod public_key;
mod signed_data;

pub use any_cms::{AnyCms, Unproven};
use aws_lc_rs::digest;
pub use certificate::Certificate;
pub use csr::csr_public_key;
pub use detached::{Detached, DetachedError};
pub use draft::{BACKDATING, CertificateDraft, Role, authority_key_identifier, extension};
pub use extensions::{Policy, email_extension};
pub use muhar_x509::{
    CsrDraft, KeyAlgorithm, RevocationArchive, SignedChoices, from_x509_time, to_x509_time,
};
pub use names::{attribute, has_same_attributes, name};
#[doc(hidden)]
pub use pem::read_pkcs12;
pub use pem::{read_blocks, to_pem};
pub use private_key::PrivateKey;
pub use public_key::{HashAlgorithm, PublicKey, ecdsa_to_der, ecdsa_to_fixed, is_p256_point};
pub use signed_data::{CmsDraft, SignedData};
pub use x509_cert::ext::Extension;
pub use x509_cert::name::Name;

/// Why a key, certificate or signature cannot be used.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("malformed DER: {0}")]
    Der(#[from] der::Error),
    #[error("the key is not RSA of 2048 to 8192 bits, P-256 or P-384")]
    UnsupportedKey,
    #[error("the signature algorithm does not suit the key")]
    UnsupportedAlgorithm,
    #[error("the signature does not verify")]
    BadSignature,
    #[error("the key cannot sign")]
    Signing,
}

pub fn sha256(bytes: &[u8]) -> [u8; 32] {
    sha256_of_parts(&[bytes])
}

pub fn sha256_of_parts(parts: &[&[u8]]) -> [u8; 32] {
    let (mut context, mut output) = (digest::Context::new(&digest::SHA256), [0; 32]);
    parts.iter().for_each(|part| context.update(part));
    output.copy_from_slice(context.finish().as_ref());
    output
}

/// Of a file of any size.
pub fn sha256_of_file(path: &std::path::Path) -> anyhow::Result<[u8; 32]> {
    let hash = muhar_files::open(path).and_then(sha256_of_stream);
    anyhow::Context::with_context(hash, || format!("cannot read {}", path.display()))
}

pub fn sha256_of_stream(mut stream: impl std::io::Read) -> std::io::Result<[u8; 32]> {
    let (mut context, mut output) = (digest::Context::new(&digest::SHA256), [0; 32]);
    let mut buffer = vec![0; 1 << 16];
    while let count @ 1.. = stream.read(&mut buffer)? {
        context.update(&buffer[..count]);
    }
    output.copy_from_slice(context.finish().as_ref());
    Ok(output)
}

/// Bytes from the system's generator.
pub fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    aws_lc_rs::rand::fill(&mut bytes).expect("AWS-LC aborts rather than return weak randomness");
    bytes
}
