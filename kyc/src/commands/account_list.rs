//! People whose identity an operator has checked, as a TOML file or a spreadsheet lists them.

use std::collections::HashMap;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use muhar_esign::KycData;
use muhar_protocol::{Digest, Username};
use serde::Deserialize;

use crate::records::identifiers::Identifiers;
use crate::rules::fields;

const MAX_ACCOUNTS: usize = 10_000;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    account: Vec<Listed>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Listed {
    pub(crate) username: Username,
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
    country: Option<String>,
}

/// The usernames and numbers that a list has used so far, and where.
pub(crate) struct Duplicates<'a> {
    identifiers: &'a Identifiers,
    places: HashMap<Digest, String>,
}

/// Reads every account, or names the first fault.
pub(crate) fn read(path: &Path) -> Result<Vec<(Username, KycData)>> {
    let (file, place): (File, _) = (muhar_files::load(path)?, path.display());
    ensure!(
        (1..=MAX_ACCOUNTS).contains(&file.account.len()),
        "{place} must list 1 to {MAX_ACCOUNTS} accounts"
    );
    let check = |listed: Listed| {
        let username = listed.username.clone();
        let data = listed
            .check()
            .with_context(|| format!("{place}, account {username}"))?;
        Ok((username, data))
    };
    file.account.into_iter().map(check).collect()
}

impl Listed {
    pub(crate) fn check(self) -> Result<KycData> {
        Ok(fields::check(KycData {
            name: self.name,
            mobile: self.mobile,
            email: self.email.unwrap_or_default(),
            address: self.address,
            state: self.state,
            country: self.country.unwrap_or_default(),
            postal_code: self.postal_code,
            pan: self.pan.unwrap_or_default(),
            date_of_birth: self.date_of_birth.unwrap_or_default(),
            gender: self.gender.unwrap_or_default(),
            kyc_type: self.kyc_type,
            ..KycData::default()
        })?)
    }
}

impl<'a> Duplicates<'a> {
    pub(crate) fn new(identifiers: &'a Identifiers) -> Self {
        Self {
            identifiers,
            places: HashMap::new(),
        }
    }

    /// Fails if the list has had this username, mobile number or PAN before.
    pub(crate) fn note(&mut self, place: &str, username: &Username, data: &KycData) -> Result<()> {
        let name = self.identifiers.tag("username", username.as_str());
        let personal = self.identifiers.personal(data);
        for (field, tag) in [("username", name)].into_iter().chain(personal) {
            if let Some(earlier) = self.places.get(&tag) {
                bail!("`{field}` is there twice: {earlier} has it too");
            }
            self.places.insert(tag, place.into());
        }
        Ok(())
    }

    /// What stands in the way among the accounts that there are.
    pub(crate) async fn conflict(
        &self,
        username: &Username,
        data: &KycData,
    ) -> Result<Option<String>> {
        let name = username.as_str();
        if self.identifiers.is_username_taken(name).await? {
            return Ok(Some(format!(
                "the account {username} exists, or has been applied for"
            )));
        }
        let clash = self.identifiers.clash(name, data).await?;
        Ok(clash.map(|(field, other)| format!("`{field}` belongs to the account {other}")))
    }
}
