//! All that a service must not take from its settings file.

use alloc::format;
use alloc::string::{String, ToString};
use alloc::vec;
use alloc::vec::Vec;

use anyhow::{Context, Result};
use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::{KeyKind, KeyName, KeyRecord, Officer, Terms};
use crate::{Blob, Crypto, Digest, Envelope, OfficerName, Signed, Statement};

/// It holds no secret in clear.
#[derive(Clone, Deserialize, Serialize)]
pub struct Charter {
    pub service: String,
    /// The hash of `key`, so that no other token can sign a charter for this installation.
    pub installation: Digest,
    /// The DER of the public key that signs it.
    pub key: Blob,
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
    pub struck_off: Vec<OfficerName>,
    /// The fingerprint of the device that a resident SAM is in.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub device: Option<Digest>,
    /// A CA's, oldest first.
    #[cfg(feature = "std")]
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub chains: Vec<super::software::Chain>,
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
    pub check: Digest,
    /// For each officer in the charter's order, the parts that interpolate to their share.
    pub shares: Vec<Vec<Envelope>>,
}

impl Statement for Charter {
    const LABEL: &str = "muhar/1 charter";
}

impl Charter {
    pub fn new(service: &str, key: &[u8], terms: Terms, now: Timestamp) -> Self {
        Self {
            service: service.into(),
            installation: Digest::of(key),
            key: Blob(key.into()),
            revision: 1,
            time: now,
            terms,
            generation: 1,
            activated: now,
            keys: Vec::new(),
            escrows: Vec::new(),
            struck_off: Vec::new(),
            amended: None,
            device: None,
            #[cfg(feature = "std")]
            chains: Vec::new(),
        }
    }

    /// For a reader with no token. It is genuine if its `installation` is the one in the transcript.
    pub fn self_signed(crypto: &impl Crypto, signed: &Signed<Self>) -> Result<Self> {
        Self::inside(crypto, signed, |charter| charter)
    }

    pub(super) fn inside<T: Statement>(
        crypto: &impl Crypto,
        signed: &Signed<T>,
        unwrap: fn(T) -> Self,
    ) -> Result<Self> {
        let is_own = |charter: &Self| {
            charter.installation == Digest::of(&charter.key)
                && signed.verify_using(crypto, &charter.key).is_some()
        };
        let charter = signed.unverified().map(unwrap).filter(is_own);
        charter.context("the charter's signature does not verify")
    }

    /// Each version of a key, oldest first.
    pub fn versions(&self, name: KeyName) -> impl Iterator<Item = (KeyName, &MasterKey)> {
        let keys = self.keys.iter();
        let own = keys.filter(move |key| key.purpose == name.purpose());
        own.map(move |key| (name.at(key.version), key))
    }

    /// The newest version of a key that is not staged.
    pub fn in_use(&self, name: KeyName) -> KeyName {
        let all = self.versions(name).map(|(name, _)| name);
        let present = all.filter(|name| name.version() <= self.generation);
        present.last().unwrap_or(name)
    }

    /// Whether a later version has come into use.
    pub fn is_superseded(&self, key: &MasterKey) -> bool {
        let mut own = self.keys.iter().filter(|it| it.purpose == key.purpose);
        own.any(|later| later.version > key.version && later.version <= self.generation)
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
        (self.revision, self.time) = (self.revision.saturating_add(1), now);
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

    /// The officers who are not struck off; or for what is vital, all, if those are no quorum.
    pub fn serving(&self, is_vital: bool) -> impl Iterator<Item = &Officer> {
        let remaining = self
            .terms
            .officers
            .len()
            .saturating_sub(self.struck_off.len());
        let needs_all = is_vital && remaining < self.terms.threshold.into();
        let officers = self.terms.officers.iter();
        officers.filter(move |officer| needs_all || !self.struck_off.contains(&officer.name))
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
        lines.extend(self.device.map(|device| format!("Device      {device}")));
        lines.extend(self.terms.lines());
        lines.extend(self.struck_off.iter().map(struck_off));
        lines.push(format!("Generation  {}", self.generation));
        for key in &self.keys {
            let label = format!("muhar-{}-{}", key.purpose, key.version);
            let kind = key.kind.to_string();
            let check_value = &key.record.check_value;
            lines.push(format!("Master key  {label:<24} {kind:<9}{check_value}"));
        }
        #[cfg(feature = "std")]
        lines.extend(self.chains.iter().flat_map(super::software::Chain::lines));
        lines
    }
}

fn struck_off(name: &OfficerName) -> String {
    format!("Struck off  {name}")
}
