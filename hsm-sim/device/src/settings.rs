//! The device's settings file. Its keeper writes it, and the SAM's host cannot.

use std::path::Path;

use anyhow::Result;
use muhar_files::SettingPath;
use muhar_sam_link::End;
use serde::Deserialize;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Settings {
    pub(crate) nvram_file: SettingPath,
    /// The keeper's own copy. A blank device takes no officers but these.
    pub(crate) ceremony_file: SettingPath,
    pub(crate) link: muhar_sam_link::Settings,
    pub(crate) token: muhar_hsm::Settings,
}

impl Settings {
    pub(crate) fn load(path: &Path) -> Result<Self> {
        let settings: Self = muhar_files::load(path)?;
        settings.link.check(End::Device)?;
        settings.token.enter_environment()?;
        Ok(settings)
    }
}
