//! The settings file, the keys and the tables, and the commands that make and serve them.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result};
use muhar_audit::{Log, TABLES};
use muhar_config::SettingPath;
use muhar_hsm::{KeyKind, KeyName, Token};
use muhar_link::Routes;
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
        TABLES[0],
        TABLES[1],
        TABLES[2],
        "CREATE TABLE accounts (username TEXT PRIMARY KEY, record BYTEA NOT NULL)",
        "CREATE TABLE attempts (
            account TEXT NOT NULL, purpose TEXT NOT NULL, failures BIGINT NOT NULL,
            paused_until BIGINT NOT NULL, revision BIGINT NOT NULL, PRIMARY KEY (account, purpose))",
        "CREATE TABLE used_codes (
            account TEXT NOT NULL, step BIGINT NOT NULL, PRIMARY KEY (account, step))",
    ]],
};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Settings {
    /// Where `init` writes the public key by which others know this service.
    identity_file: SettingPath,
    link: muhar_link::ServerSettings,
    token: muhar_hsm::Settings,
    database: muhar_store::Settings,
    #[serde(default)]
    audit: muhar_audit::Settings,
}

impl Settings {
    pub fn load(path: &Path) -> Result<Self> {
        let settings: Self = muhar_config::load(path)?;
        settings.token.enter_environment()?;
        Ok(settings)
    }

    pub(crate) async fn open(&self) -> Result<(Token, Store, Log)> {
        let token = Token::open(&self.token)?;
        token.run(|device| device.ensure_present(&KEYS)).await?;
        let store = self.open_store().await?;
        let log = Log::open(&self.audit, Some(&token), &store).await?;
        Ok((token, store, log))
    }

    pub(crate) async fn open_store(&self) -> Result<Store> {
        Store::open(&self.database, &SCHEMA).await
    }
}

pub async fn init(settings: Settings) -> Result<()> {
    let token = Token::open(&settings.token)?;
    token.run(|device| device.ensure_absent(&KEYS)).await?;
    muhar_config::ensure_absent(&settings.identity_file).context("identity_file")?;
    settings.link.create_files(SCHEMA.service)?;
    let store = Store::create(&settings.database, &SCHEMA).await?;
    token.run(|device| device.create_keys(&KEYS)).await?;
    let identity = token.run(|device| device.public_key(IDENTITY)).await?;
    muhar_config::write_new_public(&settings.identity_file, identity.to_pem())?;
    let log_key = Log::create(&settings.audit, Some(&token), &store).await?;
    store.close().await;
    println!(
        "The KYC service is ready. Its public key is in {}.",
        settings.identity_file.display()
    );
    println!("Give auditors its log's key:\n{log_key}");
    Ok(())
}

pub async fn serve(settings: Settings) -> Result<()> {
    let stop = Stop::on_signal()?;
    let (token, store, log) = settings.open().await?;
    let kyc = Kyc::new(token, store.clone(), log.clone()).await?;
    let routes = Routes::bind(&settings.link, log, Arc::new(kyc)).await?;
    routes
        .route(Kyc::initiate)
        .route(Kyc::authenticate)
        .serve(stop)
        .await?;
    store.close().await;
    Ok(())
}
