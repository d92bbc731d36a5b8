//! The officers who decide applications, and their sessions.

use jiff::Timestamp;
use muhar_audit::{Entry, Event};
use muhar_protocol::{OfficerName, PinHash};
use serde::{Deserialize, Serialize};

use super::sealed_records::Record;
use crate::rules::factors::Authenticator;

pub(crate) const LIST: &str = "officers";

#[derive(Deserialize, Serialize)]
pub(crate) struct Officer {
    pub(crate) full_name: String,
    /// The password is 96 random bits, so a plain hash is enough.
    pub(crate) password: PinHash,
    pub(crate) totp: Authenticator,
}

/// Its id is the binding of the cookie's secret.
#[derive(Deserialize, Serialize)]
pub(crate) struct OfficerSession {
    pub(crate) name: OfficerName,
    pub(crate) full_name: String,
    /// An officer who is removed and added again has another, which ends the session.
    pub(crate) password: PinHash,
    pub(crate) expires: Timestamp,
}

impl Record for Officer {
    const KIND: &str = "officer";

    fn list(&self) -> String {
        LIST.into()
    }
}

impl Record for OfficerSession {
    const KIND: &str = "shift";

    fn expires(&self) -> Timestamp {
        self.expires
    }
}

impl OfficerSession {
    pub(crate) fn entry(&self, event: Event) -> Entry {
        Entry::new(event, &subject(&self.name), Timestamp::now())
    }
}

pub(crate) fn subject(name: &OfficerName) -> String {
    format!("officer:{name}")
}
