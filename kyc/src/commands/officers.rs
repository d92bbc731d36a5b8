//! Appoints and removes officers.

use anyhow::{Context, Result, ensure};
use muhar_audit::{Entry, Event};
use muhar_protocol::{OfficerName, PinHash};
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use crate::flows::administration::Administration;
use crate::records::attempts::Attempts;
use crate::records::officer::{LIST, Officer, subject};
use crate::records::sealed_records::Stored;
use crate::records::used_codes::UsedCodes;
use crate::rules::factors::Authenticator;
use crate::rules::fields;
use crate::setup::settings::Settings;

const MAX_OFFICERS: i64 = 10_000;

/// What a new officer must be given. It is shown once.
#[derive(Deserialize, Serialize)]
pub struct Appointment {
    pub name: OfficerName,
    pub password: Zeroizing<String>,
    /// Base32, for SHA-1, six digits and 30 seconds.
    pub totp_secret: Zeroizing<String>,
}

pub async fn add_officer(
    settings: Settings,
    name: OfficerName,
    full_name: &str,
) -> Result<Appointment> {
    let full_name =
        fields::line(full_name, 128).context("the full name must have 1 to 128 characters")?;
    Administration::with(&settings, async |admin| {
        ensure!(
            admin.records.get::<Officer>(&name).await?.is_none(),
            "there is an officer {name}; for new credentials, remove that one first"
        );
        ensure!(
            admin.records.count(LIST).await? < MAX_OFFICERS,
            "there are {MAX_OFFICERS} officers already"
        );
        let password = Zeroizing::new(hex::encode(muhar_pki::random::<12>()));
        let totp = Authenticator::random();
        let officer = Officer {
            full_name,
            password: PinHash::of(&password),
            totp: totp.clone(),
        };
        let changes = [
            admin.records.insert(&name, officer).await?,
            Attempts::clear(&subject(&name)),
            UsedCodes::forget(&subject(&name)),
        ];
        let entry = Entry::by_operator(Event::OfficerAdded).officers(vec![name.clone()]);
        admin.log.commit(changes, [entry]).await?;
        Ok(Appointment {
            name,
            password,
            totp_secret: totp.0,
        })
    })
    .await
}

pub async fn remove_officer(settings: Settings, name: OfficerName) -> Result<()> {
    Administration::with(&settings, async |admin| {
        let found = admin.records.get::<Officer>(&name).await?;
        let officer = found.with_context(|| format!("there is no officer {name}"))?;
        let entry = Entry::by_operator(Event::OfficerRemoved).officers(vec![name]);
        Ok(admin.log.commit([officer.delete()], [entry]).await?)
    })
    .await
}

/// Each one's name and full name.
pub async fn list_officers(settings: Settings) -> Result<Vec<(String, String)>> {
    Administration::with(&settings, async |admin| {
        let all = admin.records.oldest(LIST, MAX_OFFICERS, 0).await?;
        let names = |officer: &Stored<Officer>| (officer.id.clone(), officer.full_name.clone());
        Ok(all.iter().map(names).collect())
    })
    .await
}
