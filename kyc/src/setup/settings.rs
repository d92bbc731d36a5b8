//! The settings file.

use std::path::Path;

use anyhow::Result;
use muhar_files::SettingPath;
use muhar_lifecycle::Monitor;
use serde::Deserialize;

use crate::flows::opening::sources;
use crate::gateways::{email, sms, upstream};
use crate::routes::listener::Address;
use crate::routes::{access, console};
use crate::rules::passkey::RelyingParty;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Settings {
    /// Where the ceremony writes the public key by which others know this service.
    pub(super) identity_file: SettingPath,
    pub(super) link: muhar_network::link::ServerSettings,
    pub(super) token: muhar_hsm::Settings,
    pub(super) database: muhar_database::Settings,
    #[serde(default)]
    pub(super) audit: muhar_audit_writer::Settings,
    pub(super) monitor: Option<Monitor>,
    /// Names the service in messages and in authenticator apps.
    #[serde(default = "usual_name")]
    pub(crate) name: String,
    pub(crate) sms: Option<sms::Settings>,
    pub(crate) email: Option<email::Settings>,
    pub(crate) passkeys: Option<RelyingParty>,
    #[serde(default)]
    pub(crate) opening: sources::Settings,
    pub(crate) console: Option<console::Settings>,
    pub(crate) access: Option<access::Settings>,
    pub(crate) upstream: Option<upstream::Settings>,
}

fn usual_name() -> String {
    "eSign".into()
}

impl Settings {
    pub fn load(path: &Path) -> Result<Self> {
        let settings: Self = muhar_files::load(path)?;
        settings.token.enter_environment()?;
        Ok(settings)
    }

    pub(super) fn addresses(&self) -> [Option<Address<'_>>; 2] {
        [
            self.console.as_ref().map(console::Settings::address),
            self.access.as_ref().map(access::Settings::address),
        ]
    }
}
