//! What one address or one ASP may cost.
//!
//! A stranger's junk makes the ESP's key sign a refusal, and a failed login makes another service
//! write an audit entry. Those have small allowances of their own, so that spending them does not
//! hold up anyone's good requests.

use std::net::IpAddr;
use std::num::NonZeroU32;
use std::time::Duration;

use jiff::{SignedDuration, Timestamp};
use muhar_network::Rate;
use muhar_protocol::{AspId, Pending};
use serde::Deserialize;

use crate::rules::admission::Admission;

/// All addresses together get this many times one address's refusals.
const ALL_REFUSALS: NonZeroU32 = NonZeroU32::new(4).expect("it is not zero");
const MAX_KNOWN: usize = 10_000;

/// The `[limits]` table.
#[derive(Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Settings {
    /// Requests being worked on.
    at_once: NonZeroU32,
    /// How long an approval may take before new transactions are refused. The rest are rates per second.
    delay_ms: NonZeroU32,
    per_address: NonZeroU32,
    per_asp: NonZeroU32,
    refusals_per_address: NonZeroU32,
    failed_logins_per_address: NonZeroU32,
    codes_per_address: NonZeroU32,
}

impl Default for Settings {
    fn default() -> Self {
        let rate = |count| NonZeroU32::new(count).expect("no default is zero");
        Self {
            at_once: rate(512),
            delay_ms: rate(500),
            per_address: rate(2000),
            per_asp: rate(500),
            refusals_per_address: rate(25),
            failed_logins_per_address: rate(10),
            codes_per_address: rate(2),
        }
    }
}

pub(crate) struct Limits {
    pub(crate) admission: Admission,
    pub(crate) addresses: Rate<ClientAddress>,
    pub(crate) asps: Rate<AspId>,
    refusals: Rate<ClientAddress>,
    all_refusals: Rate<()>,
    /// Addresses from which an ASP has lately called. A flood from others does not silence them.
    known: Pending<ClientAddress, ()>,
    pub(crate) failed_logins: Rate<ClientAddress>,
    pub(crate) codes: Rate<ClientAddress>,
}

/// Whom a request is counted against. Every request carries it as an extension.
#[derive(Clone, Copy, Eq, Hash, Ord, PartialEq, PartialOrd)]
pub(crate) struct ClientAddress(pub(crate) IpAddr);

impl Limits {
    pub(crate) fn new(settings: &Settings) -> Self {
        let delay = Duration::from_millis(settings.delay_ms.get().into());
        let all_refusals = settings.refusals_per_address.saturating_mul(ALL_REFUSALS);
        Self {
            admission: Admission::new(settings.at_once, delay),
            addresses: Rate::per_second(settings.per_address),
            asps: Rate::per_second(settings.per_asp),
            refusals: Rate::per_second(settings.refusals_per_address),
            all_refusals: Rate::per_second(all_refusals),
            known: Pending::new(SignedDuration::from_hours(24), MAX_KNOWN),
            failed_logins: Rate::per_second(settings.failed_logins_per_address),
            codes: Rate::per_second(settings.codes_per_address),
        }
    }

    pub(crate) fn may_sign_refusal(&self, client: ClientAddress) -> bool {
        self.refusals.take(client) && (self.is_known(client) || self.all_refusals.take(()))
    }

    /// For a fresh request that the ASP signed.
    pub(crate) fn charge(&self, asp: &AspId, client: ClientAddress) -> bool {
        if !self.is_known(client) {
            self.known.insert(client, (), Timestamp::now());
        }
        self.asps.take(asp.clone())
    }

    fn is_known(&self, client: ClientAddress) -> bool {
        self.known.get(&client, Timestamp::now()).is_some()
    }
}
