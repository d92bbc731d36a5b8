//! The CA's part in the commands that every service has.

use std::path::Path;

use anyhow::{Context, Result};
use jiff::Timestamp;
use muhar_custody::{KeyKind, KeyName};
use muhar_database::Schema;
use muhar_hsm::Device;
use muhar_lifecycle::{Doctor, Lifecycle, Lost, Node, Parts, Service};
use muhar_pki::Certificate;

use crate::records::schema::SCHEMA;
use crate::rules::authority::Authority;
use crate::rules::keys::{ISSUING, ROOT, TIMESTAMPING, add_urls};
use crate::rules::profile::{Own, Profiles};
use crate::settings::Settings;

impl Service for Settings {
    const SCHEMA: Schema = SCHEMA;
    const PROGRAM: &str = "muhar ca";

    fn parts(&self) -> Parts<'_> {
        Parts {
            token: Some(&self.token),
            database: &self.database,
            audit: &self.audit,
            monitor: self.monitor.as_ref(),
        }
    }

    fn keys(&self) -> Vec<(KeyName, KeyKind)> {
        [ROOT, ISSUING, TIMESTAMPING]
            .map(|name| (name, KeyKind::Signing(self.authority.algorithm)))
            .into()
    }

    fn certificates(&self) -> Vec<(&'static str, &Path)> {
        [self.own_certificates().into(), self.link.certificates()].concat()
    }
}

impl Lifecycle for Settings {
    fn ceremony_files(&self) -> Vec<&Path> {
        let own = self.own_certificates().map(|(_, path)| path);
        [own.into(), self.link.files()].concat()
    }

    fn prepare(&self) -> Result<()> {
        for (setting, path) in self.own_certificates() {
            muhar_files::ensure_absent(path).context(setting)?;
        }
        self.link.create_files(SCHEMA.service)
    }

    async fn introduce(&self, node: &Node) -> Result<String> {
        let (authority, profiles) = (self.authority.clone(), self.profiles()?);
        node.token()?
            .run(move |device| certify_own_keys(device, &authority, &profiles))
            .await?;
        let path = self.authority.root_certificate.display();
        Ok(format!("The root certificate is in {path}."))
    }

    async fn catch_up(&self, node: &Node, lost: &Lost<'_>) -> Result<Vec<String>> {
        crate::commands::catch_up::catch_up(node, lost).await
    }

    async fn examine(&self, node: Option<&Node>, doctor: &mut Doctor) {
        let link = self.link.read_clients().and_then(|_| self.link.check());
        let remedy = "correct the [link] setting that is named";
        doctor.check("link's key, secret and clients", link, remedy);
        if let Some(node) = node {
            let remedy = "put back the file that the ceremony wrote, or copy the other service's identity_file";
            let read = self.authority(node);
            doctor.check("own certificates and trusted keys", read, remedy);
        }
    }
}

fn certify_own_keys(device: &Device, authority: &Authority, profiles: &Profiles) -> Result<()> {
    let (now, mut above) = (Timestamp::now(), Vec::<Certificate>::new());
    for (key, kind, signer, label, file) in [
        (ROOT, Own::Root, ROOT, None, &authority.root_certificate),
        (
            ISSUING,
            Own::Issuing,
            ROOT,
            Some("root"),
            &authority.issuing_certificate,
        ),
        (
            TIMESTAMPING,
            Own::Timestamping,
            ISSUING,
            Some("issuing"),
            &authority.timestamp_certificate,
        ),
    ] {
        let mut draft = profiles
            .own(kind, 1)?
            .draft(&device.public_key(key)?, &above, now)?;
        if let Some(label) = label {
            add_urls(&mut draft, authority.url(), label)?;
        }
        let signature = device.sign(signer, &draft.digest()?)?;
        above.insert(0, draft.finish(&signature)?);
        muhar_files::write_new_public(file, above[0].to_pem())?;
    }
    Ok(())
}
