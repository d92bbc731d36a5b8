//! Stands in for the demo user's phone.

use anyhow::Result;
use jiff::Timestamp;
use muhar_kyc::UsedCodes;
use totp_rs::{Builder, Secret, Totp};

pub(super) struct Authenticator {
    /// Whose used codes count.
    subject: String,
    totp: Totp,
    used: UsedCodes,
}

impl Authenticator {
    pub(super) fn new(subject: String, secret: &str, used: UsedCodes) -> Result<Self> {
        let totp = Builder::new()
            .with_secret(Secret::try_from_base32(secret)?)
            .build()?;
        Ok(Self {
            subject,
            totp,
            used,
        })
    }

    /// An unspent code. The next step's comes first, because it stays good for over a minute.
    pub(super) async fn code(&self) -> Result<String> {
        let now = Timestamp::now().as_second() / 30;
        for step in [now + 1, now] {
            if !self.used.contains(&self.subject, step).await? {
                return Ok(self.totp.generate(u64::try_from(step * 30)?).to_string());
            }
        }
        Ok("Wait for the next one".into())
    }
}
