//! The other parties that the settings name. Their files are read here, and nobody is called.

use anyhow::ensure;

use super::settings::Settings;
use crate::flows::opening::sources::Sources;
use crate::gateways::messenger::Messenger;
use crate::gateways::upstream::Provider;
use crate::gateways::{email, sms};
use crate::rules::passkey::RelyingParty;

pub(super) struct Parties {
    pub(super) messenger: Messenger,
    pub(super) sources: Sources,
    pub(super) upstream: Option<Provider>,
}

impl Parties {
    pub(super) fn new(settings: &Settings) -> anyhow::Result<Self> {
        let (sms, email, opening) = (&settings.sms, &settings.email, &settings.opening);
        let (passkeys, upstream) = (&settings.passkeys, &settings.upstream);
        let is_own = sms.is_some()
            || email.is_some()
            || passkeys.is_some()
            || !opening.kinds.is_empty()
            || settings.console.is_some()
            || settings.access.is_some();
        ensure!(
            upstream.is_none() || !is_own,
            "with [upstream] the provider keeps the accounts, so remove [sms], [email], [passkeys], [opening], [console] and [access]"
        );
        ensure!(
            opening.kinds.is_empty() || sms.is_some(),
            "opening.kinds needs [sms], to confirm applicants' numbers"
        );
        passkeys.as_ref().map(RelyingParty::check).transpose()?;
        let messenger = Messenger {
            issuer: settings.name.clone(),
            sms: sms.as_ref().map(sms::Gateway::new).transpose()?,
            email: email.as_ref().map(email::Relay::new).transpose()?,
        };
        Ok(Self {
            messenger,
            sources: Sources::new(opening)?,
            upstream: upstream.as_ref().map(Provider::new).transpose()?,
        })
    }
}
