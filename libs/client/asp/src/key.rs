//! The ASP's own key, which signs its requests.

use std::path::Path;

use muhar_pki::{Certificate, PrivateKey};

use crate::{Error, input, pkcs12};

/// A P-256 key, or an RSA key of 2,048 bits or more.
pub struct Key {
    pub(crate) private: PrivateKey,
    /// It goes into `KeyInfo`, if the file had it.
    pub(crate) certificate: Option<Certificate>,
}

impl Key {
    /// Reads PEM, DER, or PKCS#12 with AES or with the older 3DES and RC2. Only PKCS#12 uses the password.
    pub fn read(path: &Path, password: &str) -> Result<Self, Error> {
        let (private, certificates) = match muhar_pki::read_pkcs12(path).map_err(input)? {
            Some(file) => unlock(&file, password).map_err(|error| match error {
                Error::Input(cause) => input(format!("cannot use {}: {cause}", path.display())),
                other => other,
            })?,
            None => (
                PrivateKey::read(path).map_err(input)?,
                Certificate::read_all_der(path).unwrap_or_default(),
            ),
        };
        let mut certificates = certificates
            .iter()
            .filter_map(|der| Certificate::from_der(der).ok());
        Ok(Self {
            certificate: certificates.find(|each| each.public_key() == private.public_key()),
            private,
        })
    }
}

fn unlock(file: &[u8], password: &str) -> Result<(PrivateKey, Vec<Vec<u8>>), Error> {
    let archive = pkcs12::open(file, password)?;
    let [bag] = &archive.keys[..] else {
        return Err(input(format!(
            "it holds {} private keys. Export it with exactly one",
            archive.keys.len()
        )));
    };
    let private = PrivateKey::from_der(bag.key.as_der())
        .map_err(|_| input("its key is not P-256, or RSA of 2048 bits or more"))?;
    let certificates = archive.certs.iter().map(|bag| bag.cert.as_der().into());
    Ok((private, certificates.collect()))
}
