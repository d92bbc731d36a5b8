//! The ten minutes after a two-factor login in which an account can be changed.

use jiff::{SignedDuration, Timestamp};
use muhar_audit::{Call, Entry, Event};
use muhar_protocol::api::Refusal;
use muhar_protocol::{BindingSecret, Digest, Factor, GrantId, Username, Verifier};
use serde::{Deserialize, Serialize};

use super::account::Account;
use super::codes::Sent;
use super::sealed_records::{Record, SealedRecords, Stored};
use crate::rules::factors::Authenticator;

const LIFETIME: SignedDuration = SignedDuration::from_mins(10);

/// Its id is the binding of the login's secret.
#[derive(Deserialize, Serialize)]
pub(crate) struct Session {
    username: Username,
    /// A change of the PIN ends the session.
    verifier: Option<Verifier>,
    pub(crate) factor: Factor,
    grant: GrantId,
    expires: Timestamp,
    /// Each of these waits to be confirmed.
    pub(crate) totp: Option<Authenticator>,
    pub(crate) email: Option<(String, Sent)>,
    pub(crate) challenge: Option<Digest>,
    pub(crate) wrong_codes: u32,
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

    /// With its account, unless that has been closed or has had a new PIN.
    pub(crate) async fn find(
        records: &SealedRecords,
        secret: &BindingSecret,
        username: &Username,
    ) -> Result<Option<(Stored<Self>, Stored<Account>)>, Refusal> {
        let found = records.get::<Self>(secret.binding()).await?;
        if let Some(session) = found.filter(|session| session.username == *username)
            && let Some(account) = Account::find_open(records, username).await?
            && account.verifier == session.verifier
        {
            return Ok(Some((session, account)));
        }
        Ok(None)
    }

    pub(crate) fn entry(&self, call: &Call, event: Event) -> Entry {
        call.entry(event)
            .account(self.username.clone())
            .grant(self.grant)
    }
}
