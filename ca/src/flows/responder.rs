//! Keeps this node's OCSP responder certified by each issuer (RFC 6960, 4.2.2.2).
//!
//! Its key is in no charter and no backup: a node that lacks it makes another.

use std::collections::HashMap;

use anyhow::{Context, Result};
use jiff::Timestamp;
use muhar_audit::{Entry, Event};
use muhar_custody::{KeyKind, KeyName};
use muhar_hsm::{Device, Error};
use muhar_network::Live;
use muhar_pki::{Certificate, KeyAlgorithm, PublicKey, sha256};
use tokio::sync::Mutex;

use super::keyring::Keyring;
use crate::records::register::about;
use crate::rules::keys::{OwnKey, OwnKeys, RESPONDER};
use crate::rules::profile::Particulars;

pub(crate) struct Responder {
    keyring: Keyring,
    algorithm: KeyAlgorithm,
    particulars: Particulars,
    pub(crate) credentials: Credentials,
    renewing: Mutex<()>,
}

/// What answering takes.
#[derive(Clone)]
pub(crate) struct Credentials {
    pub(crate) key: KeyName,
    /// By the label of its issuer.
    certificates: Live<HashMap<String, Certificate>>,
}

impl Responder {
    /// Nodes may share a token, so the key's label is made from the name of the node's log.
    pub(crate) fn new(
        keyring: Keyring,
        log: &str,
        algorithm: KeyAlgorithm,
        particulars: Particulars,
    ) -> Self {
        let [a, b, c, d, ..] = sha256(log.as_bytes());
        let credentials = Credentials {
            key: RESPONDER.at(u32::from_be_bytes([a, b, c, d])),
            certificates: Live::new(HashMap::new()),
        };
        Self {
            keyring,
            algorithm,
            particulars,
            credentials,
            renewing: Mutex::default(),
        }
    }

    /// Halfway through each certificate's life. One issuer's failure holds up no other.
    pub(crate) async fn renew(&self, own: &OwnKeys) -> Result<()> {
        let (_turn, now) = (self.renewing.lock().await, Timestamp::now());
        let (certificates, mut outcome) = (&self.credentials.certificates, Ok(()));
        for issuer in own.issuers() {
            let wanted_until = issuer.end().min(now + self.particulars.lifetime / 2);
            let will_do = |it: &Certificate| it.is_valid_at(now) && it.not_after() >= wanted_until;
            if issuer.check_valid_at(now).is_err()
                || certificates.get().get(&issuer.label).is_some_and(will_do)
            {
                continue;
            }
            match self.certify(issuer, now).await {
                Ok(certificate) => {
                    let mut all = HashMap::clone(&certificates.get());
                    all.insert(issuer.label.clone(), certificate);
                    certificates.set(all);
                }
                // Its key may not have reached this token yet.
                Err(_) if issuer.is_staged => {}
                Err(error) => outcome = Err(error),
            }
        }
        outcome
    }

    async fn certify(&self, issuer: &OwnKey, now: Timestamp) -> Result<Certificate> {
        let (name, algorithm) = (self.credentials.key, self.algorithm);
        let key = self
            .keyring
            .token
            .run_slow(move |device| find_or_make(device, name, algorithm));
        let draft = self.particulars.draft(&key.await?, &issuer.chain, now)?;
        let certificate = self.keyring.finish(issuer.name()?, draft).await?;
        let entry = Entry::new(Event::KeyCertified, "ca", now).reason("ocsp");
        let entry = about(&certificate, &issuer.into(), entry);
        self.keyring.register.log.record(entry).await?;
        Ok(certificate)
    }
}

impl Credentials {
    pub(crate) fn certificate(&self, issuer: &OwnKey, now: Timestamp) -> Result<Certificate> {
        issuer.check_valid_at(now)?;
        let found = self.certificates.get().get(&issuer.label).cloned();
        let found = found.filter(|certificate| certificate.is_valid_at(now));
        found.with_context(|| {
            format!(
                "the responder has no current certificate from {}",
                issuer.label
            )
        })
    }
}

fn find_or_make(
    device: &Device,
    name: KeyName,
    algorithm: KeyAlgorithm,
) -> Result<PublicKey, Error> {
    let whole = device
        .sign(name, &[0; 32])
        .and_then(|_| device.public_key(name));
    if !matches!(whole, Err(Error::NoKey(_))) {
        return whole;
    }
    // A crash may have left half of one.
    device.destroy(name)?;
    device.create_key(name, KeyKind::Signing(algorithm), None)?;
    device.public_key(name)
}
