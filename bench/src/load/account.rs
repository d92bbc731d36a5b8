//! A demo account, with its authenticator.

use std::sync::atomic::{AtomicU64, Ordering};

use anyhow::{Context, Result};
use jiff::Timestamp;
use muhar_protocol::{Otp, Pin, Username};
use serde::Deserialize;
use totp_rs::{Builder, Secret};

/// As `demo.json` lists it.
#[derive(Deserialize)]
pub struct Account {
    pub username: Username,
    pub(crate) kyc_pin: Pin,
    totp_secret: String,
    #[serde(skip)]
    last_step: AtomicU64,
}

impl Account {
    /// There are two at first, and then one in each half-minute.
    pub fn next_code(&self) -> Result<Otp> {
        let now = Timestamp::now().as_second().cast_unsigned() / 30;
        let next = |last: u64| now.max(last + 1);
        let last = self
            .last_step
            .fetch_update(Ordering::Relaxed, Ordering::Relaxed, |last| {
                Some(next(last)).filter(|&step| step <= now + 1)
            });
        let step = next(
            last.ok()
                .context("the account has no unused one-time code")?,
        );
        let totp = Builder::new()
            .with_secret(Secret::try_from_base32(&self.totp_secret)?)
            .build()?;
        Ok(totp.generate(step * 30).to_string().parse()?)
    }
}
