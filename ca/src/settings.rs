//! The settings file, and the service that it describes.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use jiff::Timestamp;
use muhar_custody::{Charter, KeyKind, KeyName};
use muhar_database::Schema;
use muhar_files::SettingPath;
use muhar_hsm::Device;
use muhar_lifecycle::{Doctor, Lost, Monitor, Node, Parts, Service};
use muhar_network::link::Routes;
use muhar_network::{Listener, Live, Stop, tls};
use muhar_pki::{Certificate, CertificateDraft, PublicKey};
use serde::Deserialize;

use crate::issuing::Ca;
use crate::keys::{ISSUING, OwnCertificates, ROOT, TIMESTAMPING};
use crate::profile::Profile;
use crate::public;
use crate::public::PublicSettings;
use crate::publishing::Publisher;
use crate::register::Register;
use crate::schema::SCHEMA;

const SWEEP_INTERVAL: Duration = Duration::from_secs(5);

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Settings {
    pub(crate) authority: Profile,
    public: PublicSettings,
    link: muhar_network::link::ServerSettings,
    token: muhar_hsm::Settings,
    database: muhar_database::Settings,
    #[serde(default)]
    audit: muhar_audit_writer::Settings,
    trust: TrustSettings,
    monitor: Option<Monitor>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct TrustSettings {
    sam_key: SettingPath,
    kyc_key: SettingPath,
}

impl Settings {
    pub fn load(path: &Path) -> Result<Self> {
        let settings: Self = muhar_files::load(path)?;
        settings.authority.check()?;
        settings.token.enter_environment()?;
        Ok(settings)
    }

    fn authority(&self, node: &Node) -> Result<Ca> {
        let (profile, token) = (&self.authority, node.token()?.clone());
        Ok(Ca {
            own: Live::new(self.read_own(&node.charter())?),
            sam_key: PublicKey::read(&self.trust.sam_key).context("trust.sam_key")?,
            kyc_key: PublicKey::read(&self.trust.kyc_key).context("trust.kyc_key")?,
            register: Register::new(node),
            profile: profile.clone(),
            token,
        })
    }

    /// Each must be valid now, and for the key that the charter names.
    fn read_own(&self, charter: &Charter) -> Result<OwnCertificates> {
        let read = |name: KeyName, (setting, path): (&'static str, &Path)| {
            let certificate = tls::current_certificate(path).context(setting)?;
            let mut keys = charter
                .versions(name)
                .filter_map(|(_, key)| key.record.public_key());
            ensure!(
                keys.any(|key| key == *certificate.public_key()),
                "{setting}: {} is not for the token's key {name}",
                path.display()
            );
            Ok(certificate)
        };
        let [root, issuer, tsa] = self.own_certificates();
        Ok(OwnCertificates {
            root: read(ROOT, root)?,
            issuer: read(ISSUING, issuer)?,
            tsa: read(TIMESTAMPING, tsa)?,
        })
    }

    fn own_certificates(&self) -> [(&'static str, &Path); 3] {
        [
            (
                "authority.root_certificate",
                &self.authority.root_certificate,
            ),
            (
                "authority.issuing_certificate",
                &self.authority.issuing_certificate,
            ),
            (
                "authority.timestamp_certificate",
                &self.authority.timestamp_certificate,
            ),
        ]
    }
}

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

    fn prepare(&self) -> Result<()> {
        for (setting, path) in self.own_certificates() {
            muhar_files::ensure_absent(path).context(setting)?;
        }
        self.link.create_files(SCHEMA.service)
    }

    async fn introduce(&self, node: &Node) -> Result<String> {
        let profile = self.authority.clone();
        node.token()?
            .run(move |device| certify_own_keys(device, &profile))
            .await?;
        Ok(format!(
            "The root certificate is in {}.",
            self.authority.root_certificate.display()
        ))
    }

    async fn catch_up(node: &Node, lost: &Lost<'_>) -> Result<Vec<String>> {
        crate::catch_up::catch_up(node, lost).await
    }

    async fn examine(&self, node: Option<&Node>, doctor: &mut Doctor) {
        let link = self.link.read_clients().and_then(|_| self.link.check());
        doctor.check(
            "link's key, secret and clients",
            link,
            "correct the [link] setting that is named",
        );
        if let Some(node) = node {
            let remedy = "put back the file that the ceremony wrote, or copy the other service's identity_file";
            doctor.check(
                "own certificates and trusted keys",
                self.authority(node),
                remedy,
            );
        }
    }
}

fn certify_own_keys(device: &Device, profile: &Profile) -> Result<()> {
    let sign = |key, draft: CertificateDraft, file: &Path| -> Result<Certificate> {
        let signature = device.sign(key, &draft.digest()?)?;
        let certificate = draft.finish(&signature)?;
        muhar_files::write_new_public(file, certificate.to_pem())?;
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
    let (stop, node, link) = (
        Stop::on_signal()?,
        Node::open(&settings).await?,
        &settings.link,
    );
    let ca = Arc::new(settings.authority(&node)?);
    let (routes, reloader) =
        Routes::bind(link, link.read_clients()?, node.log.clone(), ca.clone()).await?;
    let (register, policy) = (Register::new(&node), settings.authority.timestamp_policy());
    let publisher = Publisher::new(ca.token.clone(), register, ca.own.clone(), policy);
    let listener = Listener::bind(settings.public.listen, None).await;
    let router = public::routes(publisher, &settings.public);
    let public = listener
        .context("public.listen")?
        .serve(router, stop.clone());
    let routes = routes
        .route(Ca::generate)
        .route(Ca::confirm)
        .route(Ca::withdraw)
        .route(Ca::notify)
        .route(Ca::list_revoked);
    let sweep = muhar_network::repeat("holding abandoned certificates", SWEEP_INTERVAL, || {
        ca.register.hold_abandoned()
    });
    let work = async {
        tokio::select! {
            (served, ()) = async { tokio::join!(routes.serve(stop.clone()), public) } => served,
            never = sweep => match never {},
        }
    };
    let reload = |charter: &Charter| {
        let own = settings.read_own(charter)?;
        reloader.reload(link, link.read_clients()?)?;
        ca.own.set(own);
        Ok(())
    };
    node.serve(&settings, &stop, async |_| Ok(()), reload, work)
        .await
}
