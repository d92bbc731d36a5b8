//! Private keys kept in files: for TLS, for ASPs, and for an ESP without a token.

use std::path::Path;

use anyhow::Context;
use aws_lc_rs::digest::{Digest, SHA256};
use aws_lc_rs::encoding::{AsDer, Pkcs8V1Der};
use aws_lc_rs::rsa::KeySize;
use aws_lc_rs::signature::{
    ECDSA_P256_SHA256_ASN1_SIGNING as P256, EcdsaKeyPair, KeyPair, RSA_PKCS1_SHA256, RsaKeyPair,
};
use zeroize::Zeroizing;

use crate::{Error, KeyAlgorithm, PublicKey, pem};

/// An RSA or P-256 private key.
pub struct PrivateKey {
    pair: Pair,
    public: PublicKey,
}

enum Pair {
    P256(EcdsaKeyPair),
    Rsa(RsaKeyPair),
}

impl PrivateKey {
    pub fn generate(algorithm: KeyAlgorithm) -> Result<Self, Error> {
        let pair = match algorithm {
            KeyAlgorithm::P256 => EcdsaKeyPair::generate(&P256).map(Pair::P256),
            KeyAlgorithm::Rsa2048 => RsaKeyPair::generate(KeySize::Rsa2048).map(Pair::Rsa),
            KeyAlgorithm::Rsa3072 => RsaKeyPair::generate(KeySize::Rsa3072).map(Pair::Rsa),
        };
        Self::from_pair(pair.map_err(|_| Error::Signing)?)
    }

    /// Reads PKCS#8, PKCS#1 or SEC1, as PEM or DER.
    pub fn read(path: &Path) -> anyhow::Result<Self> {
        let key = Self::from_der(&Self::read_der(path)?).ok();
        let path = path.display();
        key.with_context(|| {
            format!("{path} is not a P-256 key, or an RSA key of 2048 bits or more")
        })
    }

    pub fn from_der(der: &[u8]) -> Result<Self, Error> {
        let pair = EcdsaKeyPair::from_private_key_der(&P256, der)
            .map(Pair::P256)
            .or_else(|_| RsaKeyPair::from_pkcs8(der).map(Pair::Rsa))
            .or_else(|_| RsaKeyPair::from_der(der).map(Pair::Rsa));
        Self::from_pair(pair.map_err(|_| Error::UnsupportedKey)?)
    }

    /// The DER in a private key file, of whatever algorithm.
    pub fn read_der(path: &Path) -> anyhow::Result<Zeroizing<Vec<u8>>> {
        Ok(pem::read(path, "PRIVATE KEY")?.swap_remove(0))
    }

    fn from_pair(pair: Pair) -> Result<Self, Error> {
        let info = match &pair {
            Pair::P256(pair) => pair.public_key().as_der(),
            Pair::Rsa(pair) => pair.public_key().as_der(),
        };
        let public = PublicKey::from_der(info.map_err(|_| Error::UnsupportedKey)?.as_ref())?;
        Ok(Self { pair, public })
    }

    pub fn public_key(&self) -> &PublicKey {
        &self.public
    }

    /// PKCS#8.
    pub fn to_pem(&self) -> Result<Zeroizing<String>, Error> {
        Ok(pem::to_pem("PRIVATE KEY", &self.to_der()?).into())
    }

    /// PKCS#8.
    pub fn to_der(&self) -> Result<Zeroizing<Vec<u8>>, Error> {
        let der = match &self.pair {
            Pair::P256(pair) => pair.to_pkcs8v1().map(|der| der.as_ref().to_vec()),
            Pair::Rsa(pair) => pair.as_der().map(|der: Pkcs8V1Der| der.as_ref().to_vec()),
        };
        der.map(Zeroizing::new).map_err(|_| Error::UnsupportedKey)
    }

    /// Signs a SHA-256 digest: PKCS#1 v1.5, or DER-encoded ECDSA.
    pub fn sign(&self, digest: &[u8; 32]) -> Result<Vec<u8>, Error> {
        let digest = Digest::import_less_safe(digest, &SHA256).map_err(|_| Error::Signing)?;
        let signature = match &self.pair {
            Pair::P256(pair) => pair.sign_digest(&digest).map(|der| der.as_ref().to_vec()),
            Pair::Rsa(pair) => {
                let mut signature = vec![0; pair.public_modulus_len()];
                let signed = pair.sign_digest(&RSA_PKCS1_SHA256, &digest, &mut signature);
                signed.map(|()| signature)
            }
        };
        signature.map_err(|_| Error::Signing)
    }
}
