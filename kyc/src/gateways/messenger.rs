//! What the service sends to people.

use anyhow::{Context, Result};
use muhar_protocol::Factor;
use zeroize::Zeroizing;

use super::{email, sms};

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
        minutes: i64,
    ) -> Result<()> {
        let issuer = &self.issuer;
        let text = Zeroizing::new(format!(
            "{code} is your code to {purpose} at {issuer}. It works once, within {minutes} minutes. Tell it to nobody."
        ));
        if by == Factor::Email {
            let relay = self.email.as_ref().context("there is no [email] table")?;
            return relay.send(recipient, "Your one-time code", &text).await;
        }
        let gateway = self.gateway()?;
        gateway.send_code(recipient, &text, code, purpose).await
    }

    /// Nothing depends on its arrival, so a failure is only logged.
    pub(crate) async fn notify(&self, mobile: &str, news: &str) {
        if self.can_notify(Factor::Sms)
            && let Err(error) = self.send_notice(Factor::Sms, mobile, news).await
        {
            tracing::error!("a notice was not sent: {error:#}");
        }
    }

    pub(crate) fn can_notify(&self, by: Factor) -> bool {
        match by {
            Factor::Email => self.email.is_some(),
            _ => self.sms.as_ref().is_some_and(sms::Gateway::takes_notices),
        }
    }

    pub(crate) async fn send_notice(&self, by: Factor, recipient: &str, news: &str) -> Result<()> {
        let subject = "About your signing account";
        let text = format!("{}: {news}", self.issuer);
        match self.email.as_ref().filter(|_| by == Factor::Email) {
            Some(relay) => relay.send(recipient, subject, &text).await,
            None => self.gateway()?.send_notice(recipient, &text).await,
        }
    }

    fn gateway(&self) -> Result<&sms::Gateway> {
        self.sms.as_ref().context("there is no [sms] table")
    }
}
