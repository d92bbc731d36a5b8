//! Which ESP `sign` calls, and as whom: from options, or else from the ASP's settings file.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use clap::Args;
use muhar_asp::{Client, Error, Key, Settings};
use muhar_files::SettingPath;
use muhar_terminal::ask_secret;

use crate::settings::Settings as File;

#[derive(Args)]
#[command(next_help_heading = "The ESP, and you. Each may be in asp.toml, with _ for -")]
pub(crate) struct Connection {
    /// The ESP, like https://esign.example.
    #[arg(long)]
    url: Option<String>,
    /// Your aspId.
    #[arg(long, value_name = "ID")]
    asp_id: Option<String>,
    /// Your key: PEM, DER or PKCS#12.
    #[arg(long, value_name = "FILE")]
    key: Option<PathBuf>,
    /// Holds a PKCS#12 file's password. Without it, you are asked.
    #[arg(long, value_name = "FILE")]
    password_file: Option<PathBuf>,
    /// The certificate that verifies the ESP's responses.
    #[arg(long, value_name = "FILE")]
    esp_cert: Option<PathBuf>,
    /// Trust this CA for TLS, in place of the system's.
    #[arg(long, value_name = "FILE")]
    ca_cert: Option<PathBuf>,
    /// Where signers' browsers reach the ESP, if not at --url.
    #[arg(long, value_name = "URL")]
    pages_url: Option<String>,
}

impl Connection {
    pub(crate) fn client(self, file: File) -> Result<Client> {
        let path = |given: Option<PathBuf>, set: Option<SettingPath>| {
            given.or(set.map(|path| path.to_path_buf()))
        };
        let lacking = |name: &str| {
            format!(
                "give --{name}, or --config with a file that sets {}",
                name.replace('-', "_")
            )
        };
        // The file's pages belong to the file's ESP.
        let pages_url = self
            .pages_url
            .or(file.pages_url.filter(|_| self.url.is_none()));
        let url = self.url.or(file.url).with_context(|| lacking("url"))?;
        let asp_id = self.asp_id.or(file.asp_id);
        let asp_id = asp_id.with_context(|| lacking("asp-id"))?;
        let esp_cert = path(self.esp_cert, file.esp_cert).with_context(|| lacking("esp-cert"))?;
        let mut settings = Settings::new(&url, &asp_id, esp_cert);
        (settings.ca_cert, settings.pages_url) = (path(self.ca_cert, file.ca_cert), pages_url);
        let key = path(self.key, file.key).with_context(|| lacking("key"))?;
        let key = read_key(&key, path(self.password_file, file.password_file))?;
        Ok(Client::new(&settings, key)?)
    }
}

fn read_key(path: &Path, password_file: Option<PathBuf>) -> Result<Key> {
    let Some(file) = password_file else {
        return Ok(match Key::read(path, "") {
            Err(Error::Password) => Key::read(
                path,
                &ask_secret(&format!("Password for {}", path.display()))
                    .context("the key needs its password")?,
            )?,
            other => other?,
        });
    };
    // Spaces around it are usually an editor's, but another program chose this password.
    let text = muhar_files::read_text(&file)?;
    Ok(match Key::read(path, text.trim()) {
        Err(Error::Password) => Key::read(path, text.trim_end_matches(['\r', '\n']))?,
        other => other?,
    })
}
