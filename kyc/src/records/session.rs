//! The ten minutes after a two-factor login in which an account can be changed.

use jiff::{SignedDuration, Timestamp};
use muhar_audit::{Call, Entry, Event};
use muhar_protocol::{BindingSecret, Digest, Factor, GrantId, Username, Verifier};
use serde::{Deserialize, Serialize};

use crate::account::Account;
use crate::codes::Sent;
use crate::factors::Authenticator;
use crate::opening::{Setback, told};
use crate::service::Kyc;
use crate::vault::{Record, Stored};

const LIFETIME: SignedDuration = SignedDuration::from_mins(10);

/// Its id is the binding of the login's secret.
#[derive(Deserialize, Serialize)]
pub(crate) struct Session {
    username: Username,
    /// A change of the PIN ends the session.
    verifier: Option<Verifier>,
    pub(super) factor: Factor,
    grant: GrantId,
    expires: Timestamp,
    /// Each of these waits to be confirmed.
    pub(super) totp: Option<Authenticator>,
    pub(super) email: Option<(String, Sent)>,
    pub(super) challenge: Option<Digest>,
    pub(super) wrong_codes: u32,
}

impl Record for Session {
    const KIND: &str = "session";

    fn expires(&self) -> Timestamp {
        self.expires
    }
}

impl Session {
    pub(crate) fn new(
        username: Username,
        account: &Account,
        factor: Factor,
        grant: GrantId,
        now: Timestamp,
    ) -> Self {
        Self {
            username,
            verifier: account.verifier.clone(),
            factor,
            grant,
            expires: now + LIFETIME,
            totp: None,
            email: None,
            challenge: None,
            wrong_codes: 0,
        }
    }

    pub(super) fn entry(&self, call: &Call, event: Event) -> Entry {
        call.entry(event)
            .account(self.username.clone())
            .grant(self.grant)
    }
}

impl Kyc {
    pub(super) async fn session(
        &self,
        secret: &BindingSecret,
        username: &Username,
    ) -> Result<(Stored<Session>, Stored<Account>), Setback> {
        if let Some(session) = self
            .vault
            .get::<Session>(&secret.binding().to_string())
            .await?
            .filter(|session| session.username == *username)
            && let Some(account) = self.vault.get::<Account>(username.as_str()).await?
            && !account.is_closed
            && account.verifier == session.verifier
        {
            return Ok((session, account));
        }
        told("session", "Your ten minutes are up. Please log in again.")
    }
}
