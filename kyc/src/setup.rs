//! The settings file, the keys and the tables, and the service that they make.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result};
use muhar_config::SettingPath;
use muhar_custody::Charter;
use muhar_hsm::{KeyKind, KeyName};
use muhar_link::Routes;
use muhar_node::{Doctor, Monitor, Node, Parts, Renewed, Service};
use muhar_pki::KeyAlgorithm;
use muhar_server::Stop;
use muhar_store::{Schema, Store};
use serde::Deserialize;

use crate::login::Kyc;

pub(crate) const SEALING: KeyName = KeyName::first("kyc-sealing");
pub(crate) const TRANSPORT: KeyName = KeyName::first("kyc-transport");
pub(crate) const IDENTITY: KeyName = KeyName::first("kyc-identity");

const KEYS: [(KeyName, KeyKind); 3] = [
    (SEALING, KeyKind::Sealing),
    (TRANSPORT, KeyKind::Transport),
    (IDENTITY, KeyKind::Signing(KeyAlgorithm::P256)),
];

const SCHEMA: Schema = Schema {
    service: "kyc",
    migrations: &[&[
        muhar_audit::TABLES, muhar_node::TABLES,
        "CREATE TABLE accounts (
            username TEXT PRIMARY KEY, generation BIGINT NOT NULL REFERENCES generations,
            record BYTEA NOT NULL)",
        "CREATE INDEX accounts_by_generation ON accounts (generation, username)",
        "CREATE TABLE attempts (
            account TEXT NOT NULL, counter TEXT NOT NULL, failures BIGINT NOT NULL,
            paused_until BIGINT NOT NULL, revision BIGINT NOT NULL, PRIMARY KEY (account, counter))",
        "CREATE TABLE used_codes (
            account TEXT NOT NULL, step BIGINT NOT NULL, PRIMARY KEY (account, step))",
    ]],
};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Settings {
    /// Where the ceremony writes the public key by which others know this service.
    identity_file: SettingPath,
    link: muhar_link::ServerSettings,
    token: muhar_hsm::Settings,
    database: muhar_store::Settings,
    #[serde(default)]
    audit: muhar_audit::Settings,
    monitor: Option<Monitor>,
}

impl Settings {
    pub fn load(path: &Path) -> Result<Self> {
        let settings: Self = muhar_config::load(path)?;
        settings.token.enter_environment()?;
        Ok(settings)
    }

    pub(crate) async fn open_store(&self) -> Result<Store> {
        Store::open(&self.database, &SCHEMA).await
    }
}

impl Service for Settings {
    const SCHEMA: Schema = SCHEMA;
    const PROGRAM: &str = "muhar kyc";
    const ROTATING: &[KeyName] = &[SEALING, TRANSPORT];
    const COUNT_OLD: Option<&str> =
        Some("SELECT count(*) AS count FROM accounts WHERE generation < $1");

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

    fn certificates(&self) -> Vec<(&'static str, &Path)> {
        self.link.certificates()
    }

    fn prepare(&self) -> Result<()> {
        muhar_config::ensure_absent(&self.identity_file).context("identity_file")?;
        self.link.create_files(SCHEMA.service)
    }

    async fn introduce(&self, node: &Node) -> Result<String> {
        node.publish(IDENTITY, &self.identity_file).await?;
        Ok(format!(
            "The KYC service's public key is in {}.",
            self.identity_file.display()
        ))
    }

    async fn renew(node: &Node, after: &str) -> Result<Renewed> {
        crate::operator::renew(node, after).await
    }

    async fn examine(&self, _: Option<&Node>, doctor: &mut Doctor) {
        let link = self.link.read_clients().and_then(|_| self.link.check());
        doctor.check(
            "link's key, secret and clients",
            link,
            "correct the [link] setting that is named",
        );
    }
}

pub async fn serve(settings: Settings) -> Result<()> {
    let (stop, node, link) = (
        Stop::on_signal()?,
        Node::open(&settings).await?,
        &settings.link,
    );
    let kyc = Arc::new(Kyc::new(&node).await?);
    let (routes, door) =
        Routes::bind(link, link.read_clients()?, node.log.clone(), kyc.clone()).await?;
    let routes = routes.route(Kyc::initiate).route(Kyc::authenticate);
    let adopt = async |charter: &Charter| kyc.follow(charter).await;
    let reload = |_: &Charter| door.reload(link, link.read_clients()?);
    node.serve(&settings, &stop, adopt, reload, routes.serve(stop.clone()))
        .await
}
