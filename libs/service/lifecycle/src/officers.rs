//! The officers who are present with their keys.

use std::path::PathBuf;

use anyhow::{Result, ensure};
use clap::Args;
use muhar_custody::{Charter, OfficerKey, RecoveryKeys};
use muhar_protocol::OfficerName;
use muhar_terminal::Passphrases;

#[derive(Args)]
pub struct Officers {
    /// An officer's key file. Give as many as the threshold.
    #[arg(long = "officer", value_name = "FILE", required = true)]
    pub(crate) keys: Vec<PathBuf>,
    /// Read the passphrases one to a line, in the order of the keys, and ask nothing.
    #[arg(long)]
    pub(crate) passphrase_stdin: bool,
}

impl Officers {
    /// Gives their names, and each version's recovery key.
    pub fn recover(&self, charter: &Charter) -> Result<(Vec<OfficerName>, RecoveryKeys)> {
        let (given, needed) = (self.keys.len(), charter.terms.threshold);
        ensure!(
            given >= needed.into(),
            "this takes the shares of {needed} officers, and there are {given}"
        );
        eprintln!(
            "Officers, check this against your transcript: installation {}",
            charter.installation
        );
        let mut passphrases = Passphrases::new(self.passphrase_stdin)?;
        let unlock = |path: &PathBuf| {
            OfficerKey::unlock(path, |officer| {
                passphrases.take(&format!("Passphrase of {}", officer.name))
            })
        };
        let keys = self.keys.iter().map(unlock).collect::<Result<Vec<_>>>()?;
        let names = keys.iter().map(|key| key.officer.name.clone()).collect();
        Ok((names, muhar_custody::recover(charter, &keys)?))
    }
}
