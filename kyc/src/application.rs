//! The file in which an operator lists people whose identity has been checked.

use std::collections::HashSet;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use jiff::civil::Date;
use muhar_esign::{KycData, SignerId};
use muhar_protocol::Username;
use serde::Deserialize;

const MAX_ACCOUNTS: usize = 10_000;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    account: Vec<Application>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Application {
    username: Username,
    name: String,
    mobile: String,
    address: String,
    state: String,
    postal_code: String,
    /// How the identity was checked, in the CA's own words.
    kyc_type: String,
    email: Option<String>,
    pan: Option<String>,
    date_of_birth: Option<String>,
    gender: Option<String>,
}

/// Reads every account, or names the first fault.
pub(crate) fn read(path: &Path) -> Result<Vec<(Username, KycData)>> {
    let file: File = muhar_config::load(path)?;
    let place = path.display();
    ensure!(
        (1..=MAX_ACCOUNTS).contains(&file.account.len()),
        "{place} must list 1 to {MAX_ACCOUNTS} accounts"
    );
    let mut seen = HashSet::new();
    let check = |application: Application| {
        let username = application.username.clone();
        ensure!(
            seen.insert(username.clone()),
            "{place} lists {username} twice"
        );
        let data = application
            .check()
            .with_context(|| format!("{place}, account {username}"))?;
        Ok((username, data))
    };
    file.account.into_iter().map(check).collect()
}

impl Application {
    fn check(self) -> Result<KycData> {
        let given = |value: Option<String>| value.filter(|value| !value.trim().is_empty());
        let postal_code = self.postal_code.replace(' ', "");
        ensure!(
            postal_code.len() == 6 && postal_code.bytes().all(|byte| byte.is_ascii_digit()),
            "`postal_code` must have six digits"
        );
        let mobile = SignerId::mobile(&self.mobile).context("`mobile` must have ten digits")?;
        let pan = given(self.pan)
            .map(|pan| SignerId::pan(pan.trim()).context("`pan` must be like ABCDE1234F"));
        let born = given(self.date_of_birth).map(|date| {
            date.trim()
                .parse::<Date>()
                .ok()
                .context("`date_of_birth` must be like 1990-12-31")
        });
        let optional = |key, value, limit| {
            given(value).map_or(Ok(String::new()), |value| line(key, &value, limit))
        };
        // The limits on name and state are those of a certificate's subject (RFC 5280, A.1).
        Ok(KycData {
            name: line("name", &self.name, 64)?,
            mobile: mobile.value().into(),
            email: optional("email", self.email, 254)?,
            address: line("address", &self.address, 512)?,
            state: line("state", &self.state, 128)?,
            country: "IN".into(),
            postal_code,
            pan: pan
                .transpose()?
                .map(|pan| pan.value().into())
                .unwrap_or_default(),
            date_of_birth: born
                .transpose()?
                .map(|date| date.to_string())
                .unwrap_or_default(),
            gender: optional("gender", self.gender, 32)?,
            aadhaar_last_four: String::new(),
            kyc_type: line("kyc_type", &self.kyc_type, 64)?,
        })
    }
}

/// Joins the text into one line, as an XML attribute and a certificate will hold it.
fn line(key: &str, text: &str, limit: usize) -> Result<String> {
    let line = text.split_whitespace().collect::<Vec<_>>().join(" ");
    ensure!(
        (1..=limit).contains(&line.chars().count()) && !line.contains(char::is_control),
        "`{key}` must have 1 to {limit} characters, none of them a control character"
    );
    Ok(line)
}
