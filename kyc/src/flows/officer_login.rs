//! The officers who decide applications, and their two-factor logins.

use anyhow::{Context, Result, ensure};
use jiff::{SignedDuration, Timestamp};
use muhar_audit::{Entry, Event};
use muhar_protocol::api::Refusal;
use muhar_protocol::{BindingSecret, OfficerName, Otp, PinHash, Purpose};
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::authentication::refused;
use crate::commands::accounts::Administration;
use crate::records::attempts::{Attempts, Counter};
use crate::records::sealed_records::{Record, Stored};
use crate::records::used_codes::UsedCodes;
use crate::rules::factors::Authenticator;
use crate::rules::fields;
use crate::rules::typed_code::Typed;
use crate::setup::lifecycle::Settings;
use crate::setup::service::Kyc;

const SESSION_LIFETIME: SignedDuration = SignedDuration::from_hours(4);
const LIST: &str = "officers";
const MAX_OFFICERS: i64 = 10_000;

/// What a new officer must be given. It is shown once.
#[derive(Deserialize, Serialize)]
pub struct Appointment {
    pub name: OfficerName,
    pub password: Zeroizing<String>,
    /// Base32, for SHA-1, six digits and 30 seconds.
    pub totp_secret: Zeroizing<String>,
}

#[derive(Deserialize, Serialize)]
pub(crate) struct Officer {
    full_name: String,
    /// The password is 96 random bits, so a plain hash is enough.
    password: PinHash,
    totp: Authenticator,
}

/// Its id is the binding of the cookie's secret.
#[derive(Deserialize, Serialize)]
pub(crate) struct OfficerSession {
    pub(crate) name: OfficerName,
    pub(crate) full_name: String,
    /// An officer who is removed and added again has another, which ends the session.
    password: PinHash,
    expires: Timestamp,
}

impl Record for Officer {
    const KIND: &str = "officer";

    fn list(&self) -> String {
        LIST.into()
    }
}

impl Record for OfficerSession {
    const KIND: &str = "shift";

    fn expires(&self) -> Timestamp {
        self.expires
    }
}

impl OfficerSession {
    pub(crate) fn entry(&self, event: Event) -> Entry {
        Entry::new(event, &subject(&self.name), Timestamp::now())
    }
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
        let (password, totp) = (
            Zeroizing::new(hex::encode(muhar_pki::random::<12>())),
            Authenticator::random(),
        );
        let officer = Officer {
            full_name,
            password: PinHash::of(&password),
            totp: totp.clone(),
        };
        let changes = [
            admin.records.save(&mut Stored::new(&name, officer)).await?,
            Attempts::clear(&subject(&name)),
            UsedCodes::forget(&subject(&name)),
        ];
        admin
            .node
            .log
            .commit(
                changes,
                [Entry::by_operator(Event::OfficerAdded).officers(vec![name.clone()])],
            )
            .await?;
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
        let officer = admin
            .records
            .get::<Officer>(&name)
            .await?
            .with_context(|| format!("there is no officer {name}"))?;
        Ok(admin
            .node
            .log
            .commit(
                [officer.delete()],
                [Entry::by_operator(Event::OfficerRemoved).officers(vec![name])],
            )
            .await?)
    })
    .await
}

/// Each one's name and full name.
pub async fn list_officers(settings: Settings) -> Result<Vec<(String, String)>> {
    let all = Administration::with(&settings, async |admin| {
        Ok(admin
            .records
            .oldest::<Officer>(LIST, MAX_OFFICERS, 0)
            .await?)
    })
    .await?;
    Ok(all
        .iter()
        .map(|officer| (officer.id.clone(), officer.full_name.clone()))
        .collect())
}

impl Kyc {
    /// Gives the secret for the cookie. Failures pause an officer as they do an account.
    pub(crate) async fn begin_officer_session(
        &self,
        name: OfficerName,
        password: &str,
        code: &Otp,
    ) -> Result<BindingSecret, Refusal> {
        let (subject, log, now) = (subject(&name), &self.node.log, Timestamp::now());
        let _turn = self.turns.take(&subject).await;
        let attempts = Attempts::load(&self.node, &subject, Counter::Code(Purpose::Manage)).await?;
        let Some(officer) = self.records.get::<Officer>(&name).await? else {
            return Err(log
                .refuse(
                    Entry::new(Event::OfficerAuthenticated, "console", now)
                        .reason("no such officer"),
                    refused(),
                )
                .await);
        };
        let entry = Entry::new(Event::OfficerAuthenticated, &subject, now);
        if attempts.is_paused(now) {
            return Err(log.refuse(entry.reason("paused"), refused()).await);
        }
        let step = officer.totp.step(&Typed::plain(code), now);
        let is_used = self
            .used_codes
            .contains(&subject, step.unwrap_or(-1))
            .await?;
        let Some(step) = step.filter(|_| !is_used && PinHash::of(password) == officer.password)
        else {
            return Err(self.count_failure(attempts, entry).await);
        };
        let (
            secret,
            Officer {
                full_name,
                password,
                ..
            },
        ) = (BindingSecret::random(), officer.into_value());
        let mut session = Stored::new(
            secret.binding(),
            OfficerSession {
                name,
                full_name,
                password,
                expires: now + SESSION_LIFETIME,
            },
        );
        let changes = [
            attempts.after(true, now).save(),
            self.records.save(&mut session).await?,
        ];
        log.commit(
            changes
                .into_iter()
                .chain(UsedCodes::spend(&subject, step, &self.node.clock)),
            [entry],
        )
        .await?;
        Ok(secret)
    }

    pub(crate) async fn officer_session(
        &self,
        secret: &BindingSecret,
    ) -> Result<Option<Stored<OfficerSession>>, Refusal> {
        let Some(session) = self.records.get::<OfficerSession>(secret.binding()).await? else {
            return Ok(None);
        };
        let officer = self.records.get::<Officer>(&session.name).await?;
        Ok(officer
            .filter(|officer| officer.password == session.password)
            .map(|_| session))
    }
}

fn subject(name: &OfficerName) -> String {
    format!("officer:{name}")
}
