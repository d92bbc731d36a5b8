//! The settings file, and the files that it names.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use muhar_custody::{Charter, Identity};
use muhar_files::SettingPath;
use muhar_lifecycle::{Monitor, Node};
use muhar_network::Live;
use muhar_pki::Certificate;
use muhar_protocol::{Blob, Chain};
use serde::Deserialize;

use crate::flows::issuing::{Ca, Source, Trusted};
use crate::flows::keyring::Keyring;
use crate::flows::registration::Registration;
use crate::records::register::Register;
use crate::routes::PublicSettings;
use crate::rules::authority::Authority;
use crate::rules::keys::{OwnKeys, ROOT, version_of};
use crate::rules::profile::Profiles;
use crate::rules::profile_tables::Tables;
use crate::upstream::CmpSettings;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Settings {
    pub(crate) authority: Authority,
    #[serde(default)]
    profiles: Tables,
    pub(crate) public: Option<PublicSettings>,
    /// With it, another CA issues.
    pub(crate) cmp: Option<CmpSettings>,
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
        let publishes = settings.cmp.is_none() || !settings.authority.files().is_empty();
        ensure!(
            !publishes || (settings.authority.url().is_some() && settings.public.is_some()),
            "{}: a CA that issues needs authority.url and a [public] table",
            path.display()
        );
        settings.token.enter_environment()?;
        Ok(settings)
    }

    pub(crate) fn authority(&self, node: &Node) -> Result<Ca> {
        let keyring = self.keyring(node, &node.charter())?;
        let source = match &self.cmp {
            Some(cmp) => Source::Upstream(Box::new(Registration {
                keyring: keyring.clone(),
                upstream: Live::new(cmp.upstream()?),
            })),
            None => Source::Own(
                self.authority
                    .url()
                    .context("authority.url is needed")?
                    .into(),
            ),
        };
        Ok(Ca {
            trusted: Live::new(self.trusted()?),
            register: Register::new(node),
            profiles: self.profiles()?,
            keyring,
            source,
        })
    }

    pub(crate) fn keyring(&self, node: &Node, charter: &Charter) -> Result<Keyring> {
        let keyring = Keyring::blank(node)?;
        keyring.own.set(self.own_keys(charter)?);
        Ok(keyring)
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

    pub(crate) fn own_keys(&self, charter: &Charter) -> Result<OwnKeys> {
        OwnKeys::new(&self.chains(charter)?, charter)
    }

    /// A root's first certificates are in their files, until an order about its keys seals them into
    /// the charter.
    pub(crate) fn chains(&self, charter: &Charter) -> Result<Vec<Chain>> {
        if !charter.chains.is_empty() || charter.versions(ROOT).next().is_none() {
            return Ok(charter.chains.clone());
        }
        let (files, mut chains) = (self.authority.files(), Vec::<Chain>::new());
        ensure!(
            !files.is_empty(),
            "authority.root_certificate and the other two files are needed until an order has certified or replaced a key"
        );
        for (purpose, setting, path) in files {
            let own = Certificate::read(path).context(setting)?;
            ensure!(
                version_of(charter, purpose, &own).is_some(),
                "{setting}: {} is not for the token's key {purpose}",
                path.display()
            );
            let above = chains.last().map(|chain| chain.certificates.clone());
            chains.push(Chain {
                purpose: purpose.purpose().into(),
                certificates: [vec![Blob(own.der().into())], above.unwrap_or_default()].concat(),
                is_staged: false,
            });
        }
        Ok(chains)
    }
}
