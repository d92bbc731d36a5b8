//! The settings file, and the files that it names.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use muhar_custody::{Charter, Identity, KeyName};
use muhar_files::SettingPath;
use muhar_lifecycle::{Monitor, Node};
use muhar_network::{Live, tls};
use serde::Deserialize;

use crate::flows::issuing::{Ca, Trusted};
use crate::records::register::Register;
use crate::routes::PublicSettings;
use crate::rules::authority::Authority;
use crate::rules::keys::{ISSUING, OwnCertificates, ROOT, TIMESTAMPING};
use crate::rules::profile::Profiles;
use crate::rules::profile_tables::Tables;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Settings {
    pub(crate) authority: Authority,
    #[serde(default)]
    profiles: Tables,
    pub(crate) public: PublicSettings,
    pub(crate) link: muhar_network::link::ServerSettings,
    pub(crate) token: muhar_hsm::Settings,
    pub(crate) database: muhar_database::Settings,
    #[serde(default)]
    pub(crate) audit: muhar_audit_writer::Settings,
    trust: TrustSettings,
    pub(crate) monitor: Option<Monitor>,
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
        settings.profiles()?;
        settings.token.enter_environment()?;
        Ok(settings)
    }

    pub(crate) fn authority(&self, node: &Node) -> Result<Ca> {
        let token = node.token()?.clone();
        Ok(Ca {
            own: Live::new(self.read_own(&node.charter())?),
            trusted: Live::new(self.trusted()?),
            register: Register::new(node),
            profiles: self.profiles()?,
            url: self.authority.url().into(),
            token,
        })
    }

    pub(crate) fn profiles(&self) -> Result<Profiles> {
        Profiles::new(&self.authority, &self.profiles)
    }

    pub(crate) fn trusted(&self) -> Result<Trusted> {
        Ok(Trusted {
            sam: Identity::read(&self.trust.sam_key).context("trust.sam_key")?,
            kyc: Identity::read(&self.trust.kyc_key).context("trust.kyc_key")?,
        })
    }

    /// Each must be valid now, and for the key that the charter names.
    pub(crate) fn read_own(&self, charter: &Charter) -> Result<OwnCertificates> {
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

    pub(crate) fn own_certificates(&self) -> [(&'static str, &Path); 3] {
        let own = &self.authority;
        [
            ("authority.root_certificate", &own.root_certificate),
            ("authority.issuing_certificate", &own.issuing_certificate),
            (
                "authority.timestamp_certificate",
                &own.timestamp_certificate,
            ),
        ]
    }
}
