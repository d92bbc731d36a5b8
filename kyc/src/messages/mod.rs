//! What the service sends to people.

pub(crate) mod email;
pub(crate) mod sms;

use std::time::Duration;

use anyhow::{Context, Result};
use muhar_protocol::Factor;
use zeroize::Zeroizing;

/// For every call to another party's server. The KMS waits longer.
pub(crate) const TIMEOUT: Duration = Duration::from_secs(8);

pub(crate) struct Messenger {
    pub(crate) issuer: String,
    pub(crate) sms: Option<sms::Gateway>,
    pub(crate) email: Option<email::Relay>,
}

impl Messenger {
    pub(crate) async fn code(
        &self,
        by: Factor,
        recipient: &str,
        code: &str,
        purpose: &str,
    ) -> Result<()> {
        let (issuer, minutes) = (&self.issuer, crate::codes::LIFETIME.as_mins());
        let text = Zeroizing::new(format!(
            "{code} is your code to {purpose} at {issuer}. It works once, within {minutes} minutes. Tell it to nobody."
        ));
        match by {
            Factor::Email => {
                self.email
                    .as_ref()
                    .context("there is no [email] table")?
                    .send(recipient, "Your one-time code", &text)
                    .await
            }
            _ => {
                self.gateway()?
                    .send_code(recipient, &text, code, purpose)
                    .await
            }
        }
    }

    /// Nothing depends on its arrival, so a failure is only logged.
    pub(crate) async fn notify(&self, mobile: &str, news: &str) {
        if let Some(gateway) = &self.sms
            && let Err(error) = gateway
                .send_notice(mobile, &format!("{}: {news}", self.issuer))
                .await
        {
            tracing::error!("a notice was not sent: {error:#}");
        }
    }

    fn gateway(&self) -> Result<&sms::Gateway> {
        self.sms.as_ref().context("there is no [sms] table")
    }
}
