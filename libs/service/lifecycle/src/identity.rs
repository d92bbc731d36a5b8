//! Keeps a service's identity file in step with its charter.

use std::path::Path;

use anyhow::{Context, Result};
use muhar_custody::{Identity, KeyName};
use muhar_protocol::{Blob, Succession};

use crate::Node;

/// What the file keeps of a key that has been replaced.
#[derive(Clone, Copy)]
pub enum Legacy {
    /// The key itself, for what it signed.
    Key,
    /// Its signature on the next key.
    Succession,
}

impl Node {
    /// Gives what the operator must do, if the file has changed.
    pub async fn publish_identity(
        &self,
        name: KeyName,
        legacy: Legacy,
        path: &Path,
    ) -> Result<Option<String>> {
        let before = path.exists().then(|| Identity::read(path)).transpose();
        let before = before.context("identity_file")?.unwrap_or_default();
        let charter = self.charter();
        let held: Vec<_> = charter
            .versions(name)
            .filter_map(|(name, key)| Some((name, key.record.public_key()?)))
            .collect();
        let mut next = Identity {
            keys: held.iter().map(|(_, key)| key.clone()).collect(),
            ..before.clone()
        };
        if next.keys == before.keys {
            return Ok(None);
        }
        match (legacy, &held[..]) {
            (Legacy::Key, _) => {
                next.retired.extend(before.keys);
                next.retired.retain(|key| !next.keys.contains(key));
            }
            (Legacy::Succession, &[(signer, ref old), (_, ref new)]) => {
                let succession = Succession(Blob(old.to_der()), Blob(new.to_der()));
                let signed = self
                    .token()?
                    .run(move |device| device.sign_statement(signer, &succession));
                next.successions.push(signed.await?);
            }
            (Legacy::Succession, _) => {}
        }
        muhar_files::rewrite(path, next.to_pem()?).context("identity_file")?;
        let path = path.display();
        Ok(Some(match next.keys.len() {
            1 => {
                format!("{path} now has one key in use. Give it to all who have the earlier file.")
            }
            _ => format!(
                "{path} now has the old key and the new. First give it to all who have the earlier file, and have them reload or amend."
            ),
        }))
    }
}
