//! All that a service must not take from its settings file.

use anyhow::{Context, Result};
use jiff::Timestamp;
use muhar_pki::PublicKey;
use muhar_protocol::{Blob, Digest, Envelope, OfficerName, Signed, Statement};
use serde::{Deserialize, Serialize};

use crate::{KeyKind, KeyName, KeyRecord, Terms};

/// It holds no secret in clear.
#[derive(Clone, Deserialize, Serialize)]
pub struct Charter {
    pub service: String,
    /// The hash of `key`, so that no other token can sign a charter for this installation.
    pub installation: Digest,
    /// The DER of the public key that signs it.
    key: Blob,
    pub revision: u32,
    pub time: Timestamp,
    pub terms: Terms,
    /// The version of the rotating keys that new records are put under, and since when.
    pub generation: u32,
    pub activated: Timestamp,
    pub keys: Vec<MasterKey>,
    pub escrows: Vec<Escrow>,
    /// When its terms were last set, where a later revision has left them alone.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) amended: Option<Timestamp>,
    /// Officers whom an amendment removed, and a restore brought back. The next amendment settles it.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) struck_off: Vec<OfficerName>,
}

#[derive(Clone, Deserialize, Serialize)]
pub struct MasterKey {
    pub purpose: String,
    pub version: u32,
    pub kind: KeyKind,
    pub record: KeyRecord,
}

/// The recovery key of all the master keys of one version.
#[derive(Clone, Deserialize, Serialize)]
pub struct Escrow {
    pub version: u32,
    pub(crate) check: Digest,
    /// For each officer in the charter's order, the parts that interpolate to their share.
    pub(crate) shares: Vec<Vec<Envelope>>,
}

impl Statement for Charter {
    const LABEL: &str = "muhar/1 charter";
}

impl Charter {
    pub fn new(service: &str, key: &PublicKey, terms: Terms, now: Timestamp) -> Self {
        Self {
            service: service.into(),
            installation: Digest::of(&key.to_der()),
            key: Blob(key.to_der()),
            revision: 1,
            time: now,
            terms,
            generation: 1,
            activated: now,
            keys: Vec::new(),
            escrows: Vec::new(),
            struck_off: Vec::new(),
            amended: None,
        }
    }

    /// For a reader with no token. It is genuine if its `installation` is the one in the transcript.
    pub fn self_signed(signed: &Signed<Self>) -> Result<Self> {
        Self::inside(signed, |charter| charter)
    }

    pub(crate) fn inside<T: Statement>(signed: &Signed<T>, unwrap: fn(T) -> Self) -> Result<Self> {
        let claimed = signed.unverified().map(unwrap);
        let key = claimed.and_then(|claimed| claimed.key().ok());
        let charter = key.and_then(|key| signed.verify(&key)).map(unwrap);
        let charter = charter.filter(|charter| charter.installation == Digest::of(&charter.key));
        charter.context("the charter's signature does not verify")
    }

    pub fn key(&self) -> Result<PublicKey> {
        Ok(PublicKey::from_der(&self.key)?)
    }

    /// Each version of a key, oldest first.
    pub fn versions(&self, name: KeyName) -> impl Iterator<Item = (KeyName, &MasterKey)> {
        let keys = self.keys.iter();
        let own = keys.filter(move |key| key.purpose == name.purpose());
        own.map(move |key| (name.at(key.version), key))
    }

    /// When its terms were last set.
    pub fn amended(&self) -> Timestamp {
        self.amended.unwrap_or(self.time)
    }

    /// Makes it the revision after `present`.
    pub fn follow(&mut self, present: &Self, now: Timestamp) {
        let is_amended =
            self.terms != present.terms || self.struck_off.len() < present.struck_off.len();
        self.amended = (!is_amended).then(|| present.amended());
        (self.revision, self.time) = (self.revision + 1, now);
    }

    /// Strikes off the officers whom a later transcript no longer has. Gives their names.
    pub fn strike_off_as_in(&mut self, later: &[String]) -> Vec<OfficerName> {
        let gone = self.terms.officers.iter().filter(|officer| {
            !later.contains(&officer.line()) || later.contains(&struck_off(&officer.name))
        });
        let names: Vec<_> = gone
            .map(|officer| officer.name.clone())
            .filter(|name| !self.struck_off.contains(name))
            .collect();
        self.struck_off.extend(names.clone());
        names
    }

    /// A generation whose keys are made, and not yet in use.
    pub fn staged(&self) -> Option<u32> {
        let mut versions = self.keys.iter().map(|key| key.version);
        versions.find(|&version| version > self.generation)
    }

    /// For the ceremony's record, and for the log.
    pub fn transcript(&self) -> Vec<String> {
        let (service, installation) = (&self.service, self.installation);
        let (revision, time) = (self.revision, self.time);
        let mut lines = vec![
            format!("Service     {service}, installation {installation}"),
            format!("Charter     revision {revision}, sealed {time:.0}"),
        ];
        lines.extend(self.terms.lines());
        lines.extend(self.struck_off.iter().map(struck_off));
        lines.push(format!("Generation  {}", self.generation));
        for key in &self.keys {
            let label = format!("muhar-{}-{}", key.purpose, key.version);
            let kind = key.kind.to_string();
            let check_value = &key.record.check_value;
            lines.push(format!("Master key  {label:<24} {kind:<9}{check_value}"));
        }
        lines
    }
}

fn struck_off(name: &OfficerName) -> String {
    format!("Struck off  {name}")
}
