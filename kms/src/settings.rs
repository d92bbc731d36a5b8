//! The settings file.

use std::net::SocketAddr;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use muhar_audit_writer::ArchiveSettings;
use muhar_custody::Identity;
use muhar_files::SettingPath;
use muhar_lifecycle::Monitor;
use muhar_network::link::{Client, ClientIdentity, ClientSettings};
use muhar_network::tls;
use muhar_protocol::{Digest, Hosting, trust_fingerprint};
use serde::Deserialize;

use crate::clients::esp::EspFiles;
use crate::clients::identities::Identities;
use crate::clients::validation::Tsa;
use crate::flows::signatures::Signatures;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Settings {
    /// The ESP's name, on its pages and in the certificate that the ceremony makes.
    pub(crate) name: String,
    pub(crate) hosting: Hosting,
    pub(crate) https: Option<Https>,
    pub(crate) http: Option<Http>,
    pub(crate) esp: EspFiles,
    pub(crate) token: Option<muhar_hsm::Settings>,
    pub(crate) database: muhar_database::Settings,
    #[serde(default)]
    pub(crate) audit: muhar_audit_writer::Settings,
    /// Where the SAM's log is archived, if not with this service's own.
    sam_archive: Option<ArchiveSettings>,
    pub(crate) monitor: Option<Monitor>,
    pub(crate) link: ClientIdentity,
    pub(crate) sam: ClientSettings,
    pub(crate) kyc: ClientSettings,
    pub(crate) ca: ClientSettings,
    pub(crate) trust: Trust,
    pub(crate) timestamp: Option<Tsa>,
    #[serde(default)]
    pub(crate) limits: crate::rules::limits::Settings,
    /// How long an ended transaction is kept.
    #[serde(default = "ninety")]
    pub(crate) retention_days: u16,
    /// How long the portal lists a signing.
    #[serde(default = "seven_years")]
    pub(crate) history_days: u16,
    #[serde(default)]
    pub(crate) callbacks: Callbacks,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Https {
    pub(crate) listen: SocketAddr,
    pub(crate) certificate: SettingPath,
    pub(crate) key: SettingPath,
}

/// For a TLS proxy on the same host.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Http {
    pub(crate) listen: SocketAddr,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Trust {
    sam_key: SettingPath,
    kyc_key: SettingPath,
    /// The CAs above subscribers' certificates, up to the root.
    pub(crate) ca_chain: SettingPath,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Callbacks {
    /// Trusted for ASPs' HTTPS endpoints, beside the system's CAs.
    pub(crate) ca_certificates: Option<SettingPath>,
}

fn ninety() -> u16 {
    90
}

fn seven_years() -> u16 {
    2557
}

impl Settings {
    pub fn load(path: &Path) -> Result<Self> {
        let settings: Self = muhar_files::load(path)?;
        ensure!(
            (1..=64).contains(&settings.name.chars().count()),
            "`name` must have 1 to 64 characters"
        );
        ensure!(
            settings.https.is_some() || settings.http.is_some(),
            "{} needs an [https] or an [http] table",
            path.display()
        );
        let http = settings.http.as_ref();
        ensure!(
            http.is_none_or(|http| http.listen.ip().is_loopback()),
            "http.listen must be a loopback address: plain HTTP is only for a TLS proxy on this host"
        );
        ensure!(
            settings.esp.key.is_some() != settings.token.is_some(),
            "the ESP's key needs either esp.key or a [token] table"
        );
        ensure!(
            settings.retention_days >= 30,
            "`retention_days` must be at least 30 (Remote 4.5)"
        );
        ensure!(
            settings.history_days >= 30,
            "`history_days` must be at least 30"
        );
        if let Some(token) = &settings.token {
            token.enter_environment()?;
        }
        Ok(settings)
    }

    pub(crate) fn tls(&self) -> Result<Option<rustls::ServerConfig>> {
        let read = |https: &Https| {
            tls::public_server(tls::identity("https", &https.certificate, &https.key)?)
        };
        self.https.as_ref().map(read).transpose()
    }

    /// With the name of its table.
    pub(crate) fn sam_archive(&self) -> Option<(&'static str, ArchiveSettings)> {
        let own = || Some(("audit.archive", self.audit.archive.clone()?));
        let apart = self.sam_archive.clone().map(|it| ("sam_archive", it));
        apart.or_else(own)
    }

    pub(crate) fn signatures(&self) -> Result<Signatures> {
        Signatures::new(&self.trust.ca_chain, self.timestamp.as_ref())
    }

    /// To the SAM, the KYC service and the CA.
    pub(crate) fn clients(&self) -> Result<[Client; 3]> {
        Ok([
            Client::new("sam", &self.link, &self.sam)?,
            Client::new("kyc", &self.link, &self.kyc)?,
            Client::new("ca", &self.link, &self.ca)?,
        ])
    }

    /// What signers give to `muhar signer --trust`. While a key rolls over, it is for the new one.
    pub fn fingerprint(&self) -> Result<Digest> {
        let Identities { sam, kyc } = self.identities()?;
        let [sam, kyc] = [&sam.keys, &kyc.keys].map(|keys| &keys[keys.len() - 1]);
        Ok(trust_fingerprint(sam, kyc))
    }

    pub(crate) fn identities(&self) -> Result<Identities> {
        Ok(Identities {
            sam: Identity::read(&self.trust.sam_key).context("trust.sam_key")?,
            kyc: Identity::read(&self.trust.kyc_key).context("trust.kyc_key")?,
        })
    }
}
