//! An operator's commands. They work while the CA runs.

use anyhow::{Context, Result, bail};
use jiff::Timestamp;
use muhar_node::Node;
use muhar_pki::Certificate;
use muhar_protocol::{Reason, Username};

use crate::Settings;
use crate::register::Register;

/// One of an account's certificates.
pub struct Listing {
    /// In hex.
    pub serial: String,
    pub status: String,
    pub not_after: Timestamp,
}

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
    let bytes = hex::decode(serial.trim().replace([':', ' '], "")).ok();
    let bytes = bytes.context("a serial number is in hex, as `muhar ca list` shows it")?;
    let register = Register::new(&Node::open(&settings).await?);
    let mut outcome = register.revoke(&bytes, reason).await;
    if may_be_forgotten && matches!(outcome, Ok(false)) && (1..=20).contains(&bytes.len()) {
        let latest_end = Certificate::read(&settings.authority.issuing_certificate)?.not_after();
        outcome = register
            .revoke_forgotten(&bytes, reason, latest_end)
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
        Err(muhar_store::Error::Conflict) => bail!("the certificate is already revoked"),
        Err(error) => Err(error.into()),
    }
}
