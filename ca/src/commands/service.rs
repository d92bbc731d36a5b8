//! The CA's part in the commands that every service has.

use std::path::Path;

use anyhow::{Context, Result};
use muhar_custody::{Action, Charter, KeyKind, KeyName, MasterKey};
use muhar_database::Schema;
use muhar_lifecycle::{Doctor, Lifecycle, Lost, Node, Parts, Service};

use super::rollover;
use crate::records::schema::{BACKLOGS, SCHEMA};
use crate::rules::keys::{CHARTERED, ISSUING, REGISTRATION, RESPONDER, ROOT, TIMESTAMPING, word};
use crate::settings::Settings;

impl Service for Settings {
    const SCHEMA: Schema = SCHEMA;
    const PROGRAM: &str = "muhar ca";
    const NODES_OWN: &[KeyName] = &[RESPONDER];
    const BACKLOGS: &[(&str, &str)] = BACKLOGS;

    fn parts(&self) -> Parts<'_> {
        Parts {
            token: Some(&self.token),
            database: &self.database,
            audit: &self.audit,
            monitor: self.monitor.as_ref(),
        }
    }

    fn keys(&self) -> Vec<(KeyName, KeyKind)> {
        let names = match (self.authority.files().is_empty(), &self.cmp) {
            (true, None) => &[ISSUING, TIMESTAMPING][..],
            (true, Some(_)) => &[REGISTRATION],
            (false, None) => &[ROOT, ISSUING, TIMESTAMPING],
            (false, Some(_)) => &CHARTERED,
        };
        let kind = KeyKind::Signing(self.authority.algorithm);
        names.iter().map(|&name| (name, kind)).collect()
    }

    fn replaceable(&self) -> Vec<(&'static str, KeyName, KeyKind)> {
        let kind = KeyKind::Signing(self.authority.algorithm);
        CHARTERED.map(|name| (word(name), name, kind)).into()
    }

    fn certificates(&self) -> Vec<(&'static str, &Path)> {
        let mut all = self.link.certificates();
        if let Some(cmp) = &self.cmp {
            all.push(("cmp.ca_chain", &cmp.ca_chain));
            all.extend(
                cmp.server_certificate
                    .as_deref()
                    .map(|file| ("cmp.server_certificate", file)),
            );
        }
        all
    }
}

impl Lifecycle for Settings {
    fn ceremony_files(&self) -> Vec<&Path> {
        let own = self.authority.files().into_iter().map(|(.., path)| path);
        own.chain(self.link.files()).collect()
    }

    fn prepare(&self) -> Result<()> {
        for (_, setting, path) in self.authority.files() {
            muhar_files::ensure_absent(path).context(setting)?;
        }
        self.link.create_files(SCHEMA.service)
    }

    async fn introduce(&self, node: &Node) -> Result<String> {
        rollover::found(self, node).await?;
        Ok(match self.authority.files().first() {
            Some((.., root)) => format!("The root certificate is in {}.", root.display()),
            None => self.next_step(node).unwrap_or_default(),
        })
    }

    async fn extend_charter(&self, node: &Node, action: &Action, next: &mut Charter) -> Result<()> {
        rollover::extend_charter(self, node, action, next).await
    }

    async fn activate(&self, node: &Node, next: &mut Charter) -> Result<Option<String>> {
        rollover::activate(self, node, next).await
    }

    fn keeps(&self, node: &Node, key: &MasterKey) -> bool {
        rollover::keeps(self, node, key)
    }

    fn next_step(&self, node: &Node) -> Option<String> {
        let charter = node.charter();
        let step = rollover::next_step(&charter, &self.own_keys(&charter).ok()?);
        Some(step.unwrap_or("The chain is in use, and `muhar ca chain` prints it for those who must trust it. Make a new backup.".into()))
    }

    async fn catch_up(&self, node: &Node, lost: &Lost<'_>) -> Result<Vec<String>> {
        super::catch_up::catch_up(self, node, lost).await
    }

    async fn examine(&self, node: Option<&Node>, doctor: &mut Doctor) {
        super::doctor::examine(self, node, doctor).await
    }
}
