//! An operator's commands. They work while the CA runs.

use std::str::FromStr;

use anyhow::{Context, Result, bail};
use jiff::Timestamp;
use muhar_protocol::Username;
use muhar_validation::CrlReason;

use crate::Settings;

/// One of an account's certificates.
pub struct Listing {
    /// In hex.
    pub serial: String,
    pub status: String,
    pub not_after: Timestamp,
}

/// The reasons that suit a subscriber's certificate (RFC 5280, 5.3.1).
#[derive(Clone, Copy)]
pub struct Reason(pub(crate) &'static str, pub(crate) CrlReason);

impl Reason {
    pub(crate) const ALL: [Self; 6] = [
        Self("unspecified", CrlReason::Unspecified),
        Self("key-compromise", CrlReason::KeyCompromise),
        Self("affiliation-changed", CrlReason::AffiliationChanged),
        Self("superseded", CrlReason::Superseded),
        Self("cessation-of-operation", CrlReason::CessationOfOperation),
        Self("privilege-withdrawn", CrlReason::PrivilegeWithdrawn),
    ];
}

impl FromStr for Reason {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let found = Self::ALL.into_iter().find(|reason| reason.0 == text);
        found.ok_or_else(|| {
            format!(
                "a reason is one of {}",
                Self::ALL.map(|reason| reason.0).join(", ")
            )
        })
    }
}

pub async fn list(settings: Settings, account: &Username) -> Result<Vec<Listing>> {
    Ok(settings.open().await?.1.of_account(account).await?)
}

/// For good. The serial number is in hex, with or without colons.
pub async fn revoke(settings: Settings, serial: &str, reason: Reason) -> Result<()> {
    let bytes = hex::decode(serial.trim().replace([':', ' '], "")).ok();
    let bytes = bytes.context("a serial number is in hex, as `muhar ca list` shows it")?;
    let (_, register) = settings.open().await?;
    let outcome = register.revoke(&bytes, reason).await;
    register.log.leave().await;
    match outcome {
        Ok(true) => Ok(()),
        Ok(false) => bail!(
            "no subscriber's certificate has the serial number {}",
            hex::encode(bytes)
        ),
        Err(muhar_store::Error::Conflict) => bail!("the certificate is already revoked"),
        Err(error) => Err(error.into()),
    }
}
