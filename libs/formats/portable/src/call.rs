//! Who called a service, and when.

use alloc::string::String;
use core::net::IpAddr;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::{CeremonyId, Entry, Event};

/// A request that has passed the link's checks.
#[derive(Clone, Deserialize, Serialize)]
pub struct Call {
    pub ceremony: CeremonyId,
    pub now: Timestamp,
    /// Names the caller by its TLS certificate.
    pub caller: String,
    /// Whom the KMS says that it calls for.
    pub source: Option<IpAddr>,
}

impl Call {
    /// Starts this call's audit entry.
    pub fn entry(&self, event: Event) -> Entry {
        Entry {
            source: self.source,
            ..Entry::new(event, &self.caller, self.now).ceremony(self.ceremony)
        }
    }
}
