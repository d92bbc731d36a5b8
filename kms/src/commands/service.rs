//! The KMS's part in the commands that every service has.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use muhar_custody::{KeyKind, KeyName};
use muhar_database::{Schema, Statement};
use muhar_lifecycle::{Doctor, Lifecycle, Lost, Node, Parts, Service};
use muhar_pki::PrivateKey;

use crate::clients::esp::{ALGORITHM, Esp, KEY, Key};
use crate::records::mac_key::MacKey;
use crate::records::{schema, transactions};
use crate::settings::Settings;

impl Service for Settings {
    const SCHEMA: Schema = schema::SCHEMA;
    const PROGRAM: &str = "muhar kms";
    const ROTATING: &[KeyName] = &[KEY];
    const BACKLOGS: &[(&str, &str)] = schema::BACKLOGS;

    fn parts(&self) -> Parts<'_> {
        Parts {
            token: self.token.as_ref(),
            database: &self.database,
            audit: &self.audit,
            monitor: self.monitor.as_ref(),
        }
    }

    fn keys(&self) -> Vec<(KeyName, KeyKind)> {
        let key = (KEY, KeyKind::Signing(ALGORITHM));
        self.token.as_ref().map(|_| key).into_iter().collect()
    }

    fn certificates(&self) -> Vec<(&'static str, &Path)> {
        let mut all: Vec<(_, &Path)> = vec![
            ("esp.certificate", &self.esp.certificate),
            ("link.certificate", &self.link.certificate),
            ("sam.certificate", &self.sam.certificate),
            ("kyc.certificate", &self.kyc.certificate),
            ("ca.certificate", &self.ca.certificate),
            ("trust.ca_chain", &self.trust.ca_chain),
        ];
        let https = self.https.as_ref();
        all.extend(https.map(|https| ("https.certificate", &*https.certificate)));
        let tsa = self.timestamp.as_ref();
        let tsa_roots = tsa.and_then(|tsa| tsa.ca_certificates.as_deref());
        all.extend(tsa_roots.map(|path| ("timestamp.ca_certificates", path)));
        all
    }
}

impl Lifecycle for Settings {
    fn ceremony_files(&self) -> Vec<&Path> {
        let own = [&*self.esp.certificate]
            .into_iter()
            .chain(self.esp.key.as_deref());
        own.chain(self.link.files()).collect()
    }

    fn prepare(&self) -> Result<()> {
        match &self.esp.key {
            Some(supplied) if supplied.exists() => {
                drop(PrivateKey::read(supplied).context("esp.key")?)
            }
            file => {
                muhar_files::ensure_absent(&self.esp.certificate).context("esp.certificate")?;
                if let Some(file) = file {
                    let pem = PrivateKey::generate(ALGORITHM)?.to_pem()?;
                    muhar_files::write_new_private(file, pem)?;
                }
            }
        }
        self.link.create_files()
    }

    async fn introduce(&self, node: &Node) -> Result<String> {
        MacKey::create(node.store()).await?;
        let path = &self.esp.certificate;
        if !path.exists() {
            let key = Key::newest(&self.esp, node)?;
            muhar_files::write_new_public(path, key.certify(&self.name, true).await?)?;
        }
        let path = path.display();
        Ok(format!("ASPs verify the KMS's responses with {path}."))
    }

    async fn check_retirement(&self, node: &Node) -> Result<()> {
        let charter = node.charter();
        ensure!(
            Esp::open(&self.esp, node, &charter)?.is_of(charter.generation),
            "esp.certificate is still for the old key. Get one with `muhar kms csr`, give it to your ASPs, put it in that file, send each node SIGHUP, and run this again"
        );
        Ok(())
    }

    fn after_setback() -> Vec<Statement> {
        vec![transactions::doubt_waiting()]
    }

    async fn catch_up(&self, node: &Node, lost: &Lost<'_>) -> Result<Vec<String>> {
        super::catch_up::catch_up(node, lost).await
    }

    async fn examine(&self, node: Option<&Node>, doctor: &mut Doctor) {
        super::doctor::examine(self, node, doctor).await
    }
}
