//! What the ceremony, a rotation, a restore and the doctor need to know of this service.

use std::path::Path;
use std::slice;

use anyhow::{Context, Result};
use muhar_custody::{KeyKind, KeyName};
use muhar_database::Schema;
use muhar_lifecycle::{Doctor, Legacy, Lifecycle, Lost, Node, Parts, Renewed, Service};
use muhar_pki::KeyAlgorithm;

use super::parties::Parties;
use super::settings::Settings;
use crate::flows::catch_up;
use crate::records::keys::{IDENTITY, KEYS, SEALING, TRANSPORT};
use crate::records::rotation;
use crate::records::schema::SCHEMA;
use crate::routes::listener::InternalListener;
use crate::rules::signed_source;

impl Settings {
    /// Not UIDAI, which has signed under expired certificates, nor a party that gave a bare key.
    fn examine_partners(&self, doctor: &mut Doctor) {
        let banks = self.opening.bank.iter();
        let banks = banks.map(|bank| (format!("the bank {}", bank.name), &bank.certificates[..]));
        let esps = self.access.iter().flat_map(|access| &access.esp);
        let esps = esps.map(|esp| (format!("the ESP {}", esp.id), slice::from_ref(&esp.key)));
        let upstream = self.upstream.as_ref();
        let provider =
            upstream.map(|upstream| ("upstream.key".into(), slice::from_ref(&upstream.key)));
        for (who, files) in banks.chain(esps).chain(provider) {
            if let Ok(certificates) = signed_source::certificates(files) {
                let remedy = "get its next one, name that in the settings, and restart the service";
                doctor.partner(&who, certificates, remedy);
            }
        }
        let (email, eko) = (self.email.as_ref(), self.opening.eko.as_ref());
        for (table, file) in [
            ("sms", self.sms.as_ref().map(|sms| &sms.ca_certificate)),
            ("email", email.map(|email| &email.ca_certificate)),
            ("opening.eko", eko.map(|eko| &eko.ca_certificate)),
            ("upstream", upstream.map(|table| &table.ca_certificate)),
        ] {
            if let Some(Some(file)) = file {
                doctor.authorities(&format!("{table}.ca_certificate"), file);
            }
        }
    }
}

impl Service for Settings {
    const SCHEMA: Schema = SCHEMA;
    const PROGRAM: &str = "muhar kyc";
    const ROTATING: &[KeyName] = &[SEALING, TRANSPORT];
    const COUNT_OLD: Option<&str> = Some(
        "SELECT (SELECT count(*) FROM accounts WHERE generation < $1)
        + (SELECT count(*) FROM records WHERE generation < $1) AS count",
    );
    const BACKLOGS: &[(&str, &str)] = &[
        (
            "applications",
            "SELECT count(*) AS count FROM records WHERE list = 'waiting'",
        ),
        ("news", "SELECT count(*) AS count FROM news WHERE due > 0"),
    ];

    fn parts(&self) -> Parts<'_> {
        Parts {
            token: Some(&self.token),
            database: &self.database,
            audit: &self.audit,
            monitor: self.monitor.as_ref(),
        }
    }

    fn keys(&self) -> Vec<(KeyName, KeyKind)> {
        KEYS.into()
    }

    fn replaceable(&self) -> Vec<(&'static str, KeyName, KeyKind)> {
        vec![("identity", IDENTITY, KeyKind::Signing(KeyAlgorithm::P256))]
    }

    fn certificates(&self) -> Vec<(&'static str, &Path)> {
        let names = ["console.certificate", "access.certificate"]
            .into_iter()
            .zip(self.addresses());
        let internal = names.filter_map(|(name, address)| Some((name, address?.certificate()?)));
        let link = self.link.certificates();
        link.into_iter().chain(internal).collect()
    }
}

impl Lifecycle for Settings {
    fn ceremony_files(&self) -> Vec<&Path> {
        [vec![&*self.identity_file], self.link.files()].concat()
    }

    fn prepare(&self) -> Result<()> {
        muhar_files::ensure_absent(&self.identity_file).context("identity_file")?;
        self.link.create_files(SCHEMA.service)
    }

    async fn introduce(&self, node: &Node) -> Result<String> {
        self.announce(node).await?;
        let file = self.identity_file.display();
        Ok(format!("The KYC service's public key is in {file}."))
    }

    async fn announce(&self, node: &Node) -> Result<Option<String>> {
        node.publish_identity(IDENTITY, Legacy::Succession, &self.identity_file)
            .await
    }

    async fn renew(node: &Node, after: &str) -> Result<Renewed> {
        rotation::renew(node, after).await
    }

    async fn catch_up(&self, node: &Node, lost: &Lost<'_>) -> Result<Vec<String>> {
        catch_up::catch_up(node, lost).await
    }

    async fn examine(&self, _: Option<&Node>, doctor: &mut Doctor) {
        let link = self.link.read_clients().and_then(|_| self.link.check());
        let remedy = "correct the [link] setting that is named";
        doctor.check("link's key, secret and clients", link, remedy);
        let parties = || {
            Parties::new(self)?;
            if let Some(access) = &self.access {
                access.esps()?;
            }
            let mut addresses = self.addresses().into_iter().flatten();
            addresses.try_for_each(|address| InternalListener::new(address).map(drop))
        };
        doctor.check(
            "settings for gateways, identity sources and private listeners",
            parties(),
            "correct the setting that is named",
        );
        self.examine_partners(doctor);
    }
}
