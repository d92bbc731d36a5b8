//! The file by which others know a SAM or a KYC service.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use muhar_pki::{PublicKey, to_pem};
use muhar_protocol::{Signed, Statement, Succession};

const RETIRED: &str = "MUHAR RETIRED KEY";
const SUCCESSION: &str = "MUHAR SUCCESSION";
const MAX_SUCCESSIONS: usize = 100;

#[derive(Clone, Default)]
pub struct Identity {
    /// One, or while it rolls over the old and the new.
    pub keys: Vec<PublicKey>,
    /// A SAM keeps its notices as they were signed, so these still vouch for those.
    pub retired: Vec<PublicKey>,
    /// A KYC service's, oldest first.
    pub successions: Vec<Signed<Succession>>,
}

impl Identity {
    pub fn read(path: &Path) -> Result<Self> {
        let keys = PublicKey::read_all(path)?;
        let read_past = || {
            ensure!(keys.len() <= 2, "it has over two keys");
            let mut identity = Self {
                keys,
                ..Self::default()
            };
            for der in muhar_pki::read_blocks(path, RETIRED)? {
                identity.retired.push(PublicKey::from_der(&der)?);
            }
            for json in muhar_pki::read_blocks(path, SUCCESSION)? {
                let signed = serde_json::from_slice(&json).ok();
                identity
                    .successions
                    .push(signed.context("a succession is damaged")?);
            }
            ensure!(
                identity.successions.len() <= MAX_SUCCESSIONS,
                "it has over {MAX_SUCCESSIONS} successions"
            );
            Ok(identity)
        };
        read_past().with_context(|| format!("cannot use {}", path.display()))
    }

    pub fn to_pem(&self) -> Result<String> {
        let mut text: String = self.keys.iter().map(PublicKey::to_pem).collect();
        text.extend(
            self.retired
                .iter()
                .map(|key| to_pem(RETIRED, &key.to_der())),
        );
        for signed in &self.successions {
            text += &to_pem(SUCCESSION, &serde_json::to_vec(signed)?);
        }
        Ok(text)
    }

    /// Under a key that is not retired.
    pub fn verify<T: Statement>(&self, signed: &Signed<T>) -> Option<T> {
        self.keys.iter().find_map(|key| signed.verify(key))
    }

    /// For what may have been signed long ago.
    pub fn verify_stored<T: Statement>(&self, signed: &Signed<T>) -> Option<T> {
        let mut all = self.keys.iter().chain(&self.retired);
        all.find_map(|key| signed.verify(key))
    }

    /// The first success of a check under each key that is not retired, or else its last failure.
    pub fn try_each<T, E>(&self, check: impl Fn(&PublicKey) -> Result<T, E>) -> Result<T, E> {
        let outcomes = self.keys.iter().map(check);
        outcomes.reduce(Result::or).expect("a file has a key")
    }
}
