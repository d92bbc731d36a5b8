//! The ASP's settings file. An option of the same name overrides each key.

use std::path::PathBuf;

use anyhow::Result;
use muhar_files::SettingPath;
use serde::Deserialize;
use url::Url;

const USUAL_FILE: &str = "asp.toml";

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Settings {
    pub(crate) url: Option<String>,
    pub(crate) asp_id: Option<String>,
    pub(crate) key: Option<SettingPath>,
    pub(crate) password_file: Option<SettingPath>,
    pub(crate) esp_cert: Option<SettingPath>,
    pub(crate) ca_cert: Option<SettingPath>,
    pub(crate) pages_url: Option<String>,
    pub(crate) roots: Option<SettingPath>,
    pub(crate) timestamp_url: Option<Url>,
}

impl Settings {
    /// From the usual file if none is given, and empty if that is not there.
    pub(crate) fn given_or_usual(file: Option<PathBuf>) -> Result<Self> {
        Self::given(file.or(Some(PathBuf::from(USUAL_FILE)).filter(|usual| usual.exists())))
    }

    /// For `pdf`: a file that came in the same folder as a PDF must not choose whom to trust.
    pub(crate) fn given(file: Option<PathBuf>) -> Result<Self> {
        Ok(file
            .as_deref()
            .map(muhar_files::load)
            .transpose()?
            .unwrap_or_default())
    }
}
