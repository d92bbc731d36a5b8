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
use muhar_server::{Listener, Stop, tls};
use muhar_store::Store;
use serde::Deserialize;

use crate::issuing::Ca;
use crate::profile::Profile;
use crate::public::PublicSettings;
use crate::register::{Register, SCHEMA};

pub(crate) const ROOT: KeyName = KeyName::first("ca-root");
pub(crate) const ISSUING: KeyName = KeyName::first("ca-issuing");
pub(crate) const TIMESTAMPING: KeyName = KeyName::first("ca-timestamping");

const SWEEP_INTERVAL: Duration = Duration::from_secs(5);

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Settings {
    authority: Profile,
    public: PublicSettings,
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

    pub(crate) async fn open(&self) -> Result<(Token, Register)> {
        let (token, keys) = (Token::open(&self.token)?, self.keys());
        token
            .run(move |device| device.ensure_present(&keys))
            .await?;
        let store = Store::open(&self.database, &SCHEMA).await?;
        let log = Log::open(&self.audit, Some(&token), &store).await?;
        Ok((token, Register { store, log }))
    }

    fn keys(&self) -> [(KeyName, KeyKind); 3] {
        [ROOT, ISSUING, TIMESTAMPING].map(|name| (name, KeyKind::Signing(self.authority.algorithm)))
    }
}

pub async fn init(settings: Settings) -> Result<()> {
    let (keys, profile) = (settings.keys(), settings.authority);
    let token = Token::open(&settings.token)?;
    token.run(move |device| device.ensure_absent(&keys)).await?;
    muhar_config::ensure_absent(&profile.root_certificate).context("authority.root_certificate")?;
    muhar_config::ensure_absent(&profile.issuing_certificate)
        .context("authority.issuing_certificate")?;
    muhar_config::ensure_absent(&profile.timestamp_certificate)
        .context("authority.timestamp_certificate")?;
    settings.link.create_files(SCHEMA.service)?;
    let store = Store::create(&settings.database, &SCHEMA).await?;
    token.run(move |device| device.create_keys(&keys)).await?;
    let root = profile.root_certificate.display().to_string();
    token
        .run(move |device| certify_own_keys(device, &profile))
        .await?;
    let log_key = Log::create(&settings.audit, Some(&token), &store).await?;
    store.close().await;
    println!("The CA is ready. Its root certificate is in {root}.");
    println!("Give auditors its log's key:\n{log_key}");
    Ok(())
}

fn certify_own_keys(device: &Device, profile: &Profile) -> Result<()> {
    let sign = |key, draft: CertificateDraft, file: &Path| -> Result<Certificate> {
        let signature = device.sign(key, &draft.digest()?)?;
        let certificate = draft.finish(&signature)?;
        muhar_config::write_new_public(file, certificate.to_pem())?;
        Ok(certificate)
    };
    let now = Timestamp::now();
    let root = sign(
        ROOT,
        profile.root(&device.public_key(ROOT)?, now)?,
        &profile.root_certificate,
    )?;
    let issuing = profile.issuing(&device.public_key(ISSUING)?, &root, now)?;
    let issuing = sign(ROOT, issuing, &profile.issuing_certificate)?;
    let tsa = profile.timestamping(&device.public_key(TIMESTAMPING)?, &issuing, now)?;
    sign(ISSUING, tsa, &profile.timestamp_certificate).map(drop)
}

pub async fn serve(settings: Settings) -> Result<()> {
    let stop = Stop::on_signal()?;
    let (profile, (token, register)) = (&settings.authority, settings.open().await?);
    let ca = Arc::new(Ca {
        root: own_certificate(&token, ROOT, &profile.root_certificate)
            .await
            .context("authority.root_certificate")?,
        issuer: own_certificate(&token, ISSUING, &profile.issuing_certificate)
            .await
            .context("authority.issuing_certificate")?,
        tsa: own_certificate(&token, TIMESTAMPING, &profile.timestamp_certificate)
            .await
            .context("authority.timestamp_certificate")?,
        sam_key: PublicKey::read(&settings.trust.sam_key).context("trust.sam_key")?,
        kyc_key: PublicKey::read(&settings.trust.kyc_key).context("trust.kyc_key")?,
        register,
        profile: settings.authority,
        token,
    });

    let routes = Routes::bind(&settings.link, ca.register.log.clone(), ca.clone()).await?;
    let public = Listener::bind(settings.public.listen, None)
        .await
        .context("public.listen")?;
    let public = public.serve(
        crate::public::routes(ca.clone(), &settings.public),
        stop.clone(),
    );
    let routes = routes
        .route(Ca::generate)
        .route(Ca::confirm)
        .route(Ca::withdraw);
    let sweep = muhar_server::repeat("holding abandoned certificates", SWEEP_INTERVAL, || {
        ca.register.hold_abandoned(Timestamp::now())
    });
    tokio::select! {
        served = async { tokio::try_join!(routes.serve(stop.clone()), async { public.await; Ok(()) }) } => drop(served?),
        never = sweep => match never {},
    }
    ca.register.store.close().await;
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
