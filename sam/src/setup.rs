//! The settings file, and the two commands that read it.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use muhar_audit::Log;
use muhar_config::SettingPath;
use muhar_hsm::Token;
use muhar_link::Routes;
use muhar_pki::{Certificate, PublicKey};
use muhar_protocol::{Hosting, Service};
use muhar_server::Stop;
use muhar_store::Store;
use serde::Deserialize;

use crate::core::{Core, Trust};
use crate::ledger::{Ledger, SCHEMA};
use crate::service::Sam;
use crate::token::{IDENTITY, KEYS, TRANSPORT, try_wrapping};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Settings {
    hosting: Hosting,
    /// Where `init` writes the public key by which others know this SAM.
    identity_file: SettingPath,
    link: muhar_link::ServerSettings,
    token: muhar_hsm::Settings,
    database: muhar_store::Settings,
    #[serde(default)]
    audit: muhar_audit::Settings,
    trust: TrustSettings,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct TrustSettings {
    kyc_key: SettingPath,
    ca_certificate: SettingPath,
}

impl Settings {
    pub(crate) fn load(path: &Path) -> Result<Self> {
        let settings: Self = muhar_config::load(path)?;
        settings.token.enter_environment()?;
        Ok(settings)
    }

    fn trust(&self) -> Result<Trust> {
        let issuer = Certificate::read(&self.trust.ca_certificate);
        let issuer = issuer.context("trust.ca_certificate")?;
        let path = self.trust.ca_certificate.display();
        ensure!(issuer.is_ca(), "trust.ca_certificate: {path} is not a CA's");
        Ok(Trust {
            hosting: self.hosting,
            kyc: PublicKey::read(&self.trust.kyc_key).context("trust.kyc_key")?,
            issuer,
        })
    }
}

pub(crate) async fn init(settings: Settings) -> Result<()> {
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
        "The SAM is ready. Its public key is in {}.",
        settings.identity_file.display()
    );
    println!("Give auditors its log's key:\n{log_key}");
    Ok(())
}

pub(crate) async fn serve(settings: Settings) -> Result<()> {
    let stop = Stop::on_signal()?;
    let trust = settings.trust()?;
    let token = Token::open(&settings.token)?;
    token.run(|device| device.ensure_present(&KEYS)).await?;
    token
        .run(try_wrapping)
        .await
        .context("token.module: cannot wrap and unwrap a key with CKM_AES_KEY_WRAP_PAD")?;
    let transport = token
        .run(|device| device.transport_key(TRANSPORT, Service::Sam))
        .await?;
    let core = token
        .run(|device| Core::new(device, trust, transport))
        .await?;

    let store = Store::open(&settings.database, &SCHEMA).await?;
    let log = Log::open(&settings.audit, Some(&token), &store).await?;
    let ledger = Ledger::new(store.clone(), log.clone());
    let routes = Routes::bind(&settings.link, log, Arc::new(Sam::new(core, token, ledger)));
    routes
        .await?
        .route(Sam::initiate_enrolment)
        .route(Sam::enrol_certificate)
        .route(Sam::repeat_receipt)
        .route(Sam::initiate_signing)
        .route(Sam::authenticate)
        .route(Sam::perform_signing)
        .route(Sam::receipt)
        .serve(stop)
        .await?;
    store.close().await;
    Ok(())
}
