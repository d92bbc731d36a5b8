//! An operator's commands. They work while the CA runs.

use anyhow::{Context, Result, bail, ensure};
use jiff::Timestamp;
use muhar_audit::{Entry, Event};
use muhar_lifecycle::Node;
use muhar_pki::Certificate;
use muhar_protocol::{Reason, Username};

use crate::records::register::{Listing, Register};
use crate::settings::Settings;

pub async fn list(settings: Settings, account: &Username) -> Result<Vec<Listing>> {
    Ok(Register::new(&Node::open(&settings).await?)
        .of_account(account)
        .await?)
}

/// For good. The serial number is in hex, with or without colons.
pub async fn revoke(
    settings: Settings,
    serial: &str,
    reason: Reason,
    may_be_forgotten: bool,
) -> Result<()> {
    revoke_at(settings, serial, reason, may_be_forgotten, None).await
}

/// With a date other than now. For a certificate that is revoked already, it can only be earlier.
pub async fn revoke_at(
    settings: Settings,
    serial: &str,
    reason: Reason,
    may_be_forgotten: bool,
    at: Option<Timestamp>,
) -> Result<()> {
    let bytes = hex::decode(serial.trim().replace([':', ' '], "")).ok();
    let bytes = bytes.context("a serial number is in hex, as `muhar ca list` shows it")?;
    let register = Register::new(&Node::open(&settings).await?);
    let (entry, issuer) = (
        Entry::by_operator(Event::CertificateRevoked),
        Certificate::read(&settings.authority.issuing_certificate)?,
    );
    if let Some(at) = at {
        let own = register
            .by_serial(&bytes)
            .await?
            .and_then(|row| Certificate::from_der(&row.get::<Vec<u8>>("der").ok()?).ok());
        let earliest = own.as_ref().unwrap_or(&issuer).not_before();
        ensure!(at <= entry.time, "--at: {at} is in the future");
        ensure!(
            earliest <= at,
            "--at: the certificate was not valid before {earliest}"
        );
    }
    let mut outcome = register.revoke(&bytes, reason, at).await;
    if may_be_forgotten && matches!(outcome, Ok(false)) && (1..=20).contains(&bytes.len()) {
        let entry = Entry {
            effective: at,
            ..entry
        };
        outcome = register
            .revoke_forgotten(&bytes, reason, issuer.not_after(), entry)
            .await
            .map(|()| true);
    }
    register.log.leave().await;
    match outcome {
        Ok(true) => Ok(()),
        Ok(false) => bail!(
            "no subscriber's certificate has the serial number {}",
            hex::encode(bytes)
        ),
        Err(muhar_database::Error::Conflict) => {
            bail!("the certificate is already revoked, and --at can only make its date earlier")
        }
        Err(error) => Err(error.into()),
    }
}
