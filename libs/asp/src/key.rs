//! The ASP's own key, which signs its requests.

use std::path::Path;

use muhar_pki::{Certificate, PrivateKey};
use p12_keystore::Pkcs12Archive;
use p12_keystore::error::Error as Pkcs12Error;

use crate::{Error, input};

/// A P-256 key, or an RSA key of 2,048 bits or more.
pub struct Key {
    pub(crate) private: PrivateKey,
    /// It goes into `KeyInfo`, if the file had it.
    pub(crate) certificate: Option<Certificate>,
}

impl Key {
    /// Reads PEM, DER, or PKCS#12 with AES or with the older 3DES and RC2. Only PKCS#12 uses the password.
    pub fn read(path: &Path, password: &str) -> Result<Self, Error> {
        let der = PrivateKey::read_der(path).map_err(input)?;
        let (private, certificates) = match is_pkcs12(&der) {
            true => unlock(&der, password).map_err(|error| match error {
                Error::Input(cause) => input(format!("cannot use {}: {cause}", path.display())),
                other => other,
            })?,
            false => (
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

/// A sequence that starts with the version 3. A key's version is 0 or 1.
fn is_pkcs12(der: &[u8]) -> bool {
    matches!(
        der,
        [0x30, 0x82, _, _, 2, 1, 3, ..] | [0x30, 0x83, _, _, _, 2, 1, 3, ..]
    )
}

fn unlock(der: &[u8], password: &str) -> Result<(PrivateKey, Vec<Vec<u8>>), Error> {
    let archive = Pkcs12Archive::from_pkcs12(der, password).map_err(|error| match error {
        Pkcs12Error::MacError(_) | Pkcs12Error::UnpadError | Pkcs12Error::Pkcs5Error(_) => {
            Error::Password
        }
        other => input(format!(
            "the PKCS#12 file is damaged, or of a kind that is not supported ({other})"
        )),
    })?;
    let [bag] = &archive.keys[..] else {
        return Err(input(format!(
            "it holds {} private keys. Export it with exactly one",
            archive.keys.len()
        )));
    };
    let private = PrivateKey::from_der(bag.key.as_der())
        .map_err(|_| input("its key is not P-256, or RSA of 2048 bits or more"))?;
    Ok((
        private,
        archive
            .certs
            .iter()
            .map(|bag| bag.cert.as_der().into())
            .collect(),
    ))
}
