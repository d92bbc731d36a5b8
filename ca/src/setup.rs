//! The settings file, and the two commands that read it.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use jiff::Timestamp;
use muhar_audit::Log;
use muhar_config::SettingPath;
use muhar_hsm::{Device, KeyKind, KeyName, Token};
use muhar_link::Routes;
use muhar_pki::{Certificate, CertificateDraft, PublicKey};
use muhar_server::{Stop, tls};
use muhar_store::Store;
use serde::Deserialize;

use crate::issuing::Ca;
use crate::profile::Profile;
use crate::register::{Register, SCHEMA};

const ROOT: KeyName = KeyName::first("ca-root");
pub(crate) const ISSUING: KeyName = KeyName::first("ca-issuing");

const SWEEP_INTERVAL: Duration = Duration::from_secs(5);

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Settings {
    authority: Profile,
    link: muhar_link::ServerSettings,
    token: muhar_hsm::Settings,
    database: muhar_store::Settings,
    trust: TrustSettings,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct TrustSettings {
    sam_key: SettingPath,
    kyc_key: SettingPath,
}

impl Settings {
    pub fn load(path: &Path) -> Result<Self> {
        let settings: Self = muhar_config::load(path)?;
        settings.authority.check()?;
        settings.token.enter_environment()?;
        Ok(settings)
    }

    fn keys(&self) -> [(KeyName, KeyKind); 2] {
        [ROOT, ISSUING].map(|name| (name, KeyKind::Signing(self.authority.algorithm)))
    }
}

pub async fn init(settings: Settings) -> Result<()> {
    let (keys, profile) = (settings.keys(), settings.authority);
    let token = Token::open(&settings.token)?;
    token.run(move |device| device.ensure_absent(&keys)).await?;
    muhar_config::ensure_absent(&profile.root_certificate).context("authority.root_certificate")?;
    muhar_config::ensure_absent(&profile.issuing_certificate)
        .context("authority.issuing_certificate")?;
    settings.link.create_files(SCHEMA.service)?;
    let store = Store::create(&settings.database, &SCHEMA).await?;
    token.run(move |device| device.create_keys(&keys)).await?;
    let root = profile.root_certificate.display().to_string();
    token
        .run(move |device| certify_own_keys(device, &profile))
        .await?;
    Log::create(SCHEMA.service, &store).await?;
    store.close().await;
    println!("The CA is ready. Its root certificate is in {root}.");
    Ok(())
}

fn certify_own_keys(device: &Device, profile: &Profile) -> Result<()> {
    let sign = |draft: CertificateDraft, file: &Path| -> Result<Certificate> {
        let signature = device.sign(ROOT, &draft.digest()?)?;
        let certificate = draft.finish(&signature)?;
        muhar_config::write_new_public(file, certificate.to_pem())?;
        Ok(certificate)
    };
    let now = Timestamp::now();
    let root = sign(
        profile.root(&device.public_key(ROOT)?, now)?,
        &profile.root_certificate,
    )?;
    let issuing = profile.issuing(&device.public_key(ISSUING)?, &root, now)?;
    sign(issuing, &profile.issuing_certificate).map(drop)
}

pub async fn serve(settings: Settings) -> Result<()> {
    let stop = Stop::on_signal()?;
    let (token, keys) = (Token::open(&settings.token)?, settings.keys());
    token
        .run(move |device| device.ensure_present(&keys))
        .await?;
    let issuer = own_certificate(&token, ISSUING, &settings.authority.issuing_certificate).await;
    let store = Store::open(&settings.database, &SCHEMA).await?;
    let log = Log::open(SCHEMA.service, &store);
    let ca = Arc::new(Ca {
        issuer: issuer.context("authority.issuing_certificate")?,
        sam_key: PublicKey::read(&settings.trust.sam_key).context("trust.sam_key")?,
        kyc_key: PublicKey::read(&settings.trust.kyc_key).context("trust.kyc_key")?,
        register: Register {
            store: store.clone(),
            log: log.clone(),
        },
        profile: settings.authority,
        token,
    });

    let routes = Routes::bind(&settings.link, log, ca.clone()).await?;
    let routes = routes
        .route(Ca::generate)
        .route(Ca::confirm)
        .route(Ca::withdraw);
    let sweep = muhar_server::repeat("holding abandoned certificates", SWEEP_INTERVAL, || {
        ca.register.hold_abandoned(Timestamp::now())
    });
    tokio::select! {
        served = routes.serve(stop.clone()) => served?,
        never = sweep => match never {},
    }
    store.close().await;
    Ok(())
}

async fn own_certificate(token: &Token, key: KeyName, path: &Path) -> Result<Certificate> {
    let certificate = tls::current_certificate(path)?;
    let key_in_token = token.run(move |device| device.public_key(key)).await?;
    ensure!(
        certificate.public_key().to_der() == key_in_token.to_der(),
        "{} is not for the token's key {key}",
        path.display()
    );
    Ok(certificate)
}
