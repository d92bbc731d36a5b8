//! The `[authority]` table of the settings.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use der::asn1::ObjectIdentifier;
use muhar_custody::KeyName;
use muhar_files::SettingPath;
use muhar_pki::KeyAlgorithm;
use serde::Deserialize;

use super::keys::{ISSUING, ROOT, TIMESTAMPING};

#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Authority {
    pub(crate) organisation: String,
    /// Where the CA's certificates, CRLs and OCSP responses are published.
    url: Option<String>,
    /// All three, for a CA that is its own root; or none.
    root_certificate: Option<SettingPath>,
    issuing_certificate: Option<SettingPath>,
    timestamp_certificate: Option<SettingPath>,
    /// Of the CA's own keys.
    #[serde(default)]
    pub(crate) algorithm: KeyAlgorithm,
    pub(crate) preset: Option<Preset>,
    /// For each policy that names no practice statement of its own.
    pub(crate) cps: Option<WebUrl>,
    /// These two are for the profiles that do not say, and come before the preset.
    pub(crate) validity_days: Option<u16>,
    pub(crate) policies: Option<Vec<Oid>>,
    timestamp_policy: Option<Oid>,
}

#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Preset {
    India,
}

#[derive(Clone, Copy, Deserialize)]
#[serde(try_from = "String")]
pub(crate) struct Oid(pub(crate) ObjectIdentifier);

/// One that a certificate can hold.
#[derive(Clone, Deserialize)]
#[serde(try_from = "String")]
pub(crate) struct WebUrl(pub(crate) String);

impl Authority {
    pub(crate) fn check(&self) -> Result<()> {
        // With " Issuing CA" it must fit a common name's 64.
        ensure!(
            (1..=53).contains(&self.organisation.chars().count()),
            "authority.organisation must have 1 to 53 characters"
        );
        ensure!(
            [0, 3].contains(&self.files().len()),
            "authority: give root_certificate, issuing_certificate and timestamp_certificate for a CA that is its own root, and none of them for any other"
        );
        let url = self.url.clone().map(WebUrl::try_from).transpose().ok();
        url.map(drop)
            .context("authority.url must be like http://ca.example")
    }

    /// Where the ceremony of a root writes each first certificate, with the setting's name.
    pub(crate) fn files(&self) -> Vec<(KeyName, &'static str, &Path)> {
        let all = [
            &self.root_certificate,
            &self.issuing_certificate,
            &self.timestamp_certificate,
        ];
        let named = [ROOT, ISSUING, TIMESTAMPING].into_iter().zip(all);
        named
            .filter_map(|(key, path)| Some((key, setting(key), path.as_deref()?)))
            .collect()
    }

    /// With no slash at its end.
    pub(crate) fn url(&self) -> Option<&str> {
        self.url.as_deref().map(|url| url.trim_end_matches('/'))
    }

    /// By default `anyPolicy`, which asserts nothing.
    pub(crate) fn timestamp_policy(&self) -> ObjectIdentifier {
        self.timestamp_policy
            .map_or(ObjectIdentifier::new_unwrap("2.5.29.32.0"), |oid| oid.0)
    }
}

/// What messages and the metrics call a key's certificate.
pub(crate) fn setting(key: KeyName) -> &'static str {
    match key {
        ROOT => "authority.root_certificate",
        ISSUING => "authority.issuing_certificate",
        TIMESTAMPING => "authority.timestamp_certificate",
        _ => "the registration key's certificate",
    }
}

impl TryFrom<String> for Oid {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse().map(Self).map_err(|_| "an OID is like 1.2.3.4")
    }
}

impl TryFrom<String> for WebUrl {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let is_fit =
            muhar_esign::web_url(&text).is_ok() && text.bytes().all(|byte| byte.is_ascii_graphic());
        is_fit
            .then_some(Self(text))
            .ok_or("a URL is like http://ca.example, in ASCII")
    }
}
