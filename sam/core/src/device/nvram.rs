//! Reads and writes a device's state, and tells of it.

use alloc::collections::BTreeMap;
use alloc::vec::Vec;

use muhar_portable::Digest;
use muhar_portable::api::{Code, Refusal};
use muhar_portable::custody::{DEVICE_IDENTITY, KeyKind};
use muhar_x509::KeyAlgorithm;

use super::Status;
use crate::state::{Batches, Note, Nvram, State, Tree};
use crate::{Platform, Result, keys};

/// Reserved by whatever changes the charter or the master keys. No name in the tree is like it.
pub(super) const CHARTER: &str = "z";

impl State {
    /// Lends the state, which the first call reads from NVRAM.
    pub(super) fn with<T>(
        platform: &impl Platform,
        change: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<T> {
        platform.with_memory(|memory| match &mut memory.state {
            Some(state) => change(state),
            none => change(none.insert(Self::read(platform)?)),
        })
    }

    /// Has the charter and the master keys to itself meanwhile.
    pub(super) fn exclusively<T>(
        platform: &impl Platform,
        work: impl FnOnce(Nvram) -> Result<T>,
    ) -> Result<T> {
        let now = platform.now();
        let reserve = |state: &mut Self| {
            if state.reserved.contains_key(CHARTER) {
                return Err(busy());
            }
            state.reserved.insert(CHARTER.into(), now);
            Ok(state.nvram.clone())
        };
        let outcome = work(Self::with(platform, reserve)?);
        Self::with(platform, |state| Ok(state.reserved.remove(CHARTER))).and(outcome)
    }

    /// Writes what `next` gives, while decisions go on. Then the caller must call [`Self::stored`].
    pub(super) fn store(
        platform: &impl Platform,
        next: impl FnOnce(&Self) -> Result<Nvram>,
    ) -> Result<Nvram> {
        let nvram = Self::with(platform, |state| {
            let nvram = if state.is_writing {
                Err(busy())
            } else {
                next(state)
            }?;
            state.is_writing = true;
            Ok(nvram)
        })?;
        platform.write_nvram(&crate::to_json(&nvram));
        Ok(nvram)
    }

    pub(super) fn stored(&mut self, nvram: Nvram) {
        (self.nvram, self.is_writing) = (nvram, false);
    }

    /// Changes NVRAM outside any batch.
    pub(super) fn amend(
        platform: &impl Platform,
        change: impl FnOnce(Nvram) -> Nvram,
    ) -> Result<()> {
        let nvram = Self::store(platform, |state| Ok(change(state.nvram.clone())))?;
        Self::with(platform, |state| {
            state.stored(nvram);
            Ok(())
        })
    }

    fn read(platform: &impl Platform) -> Result<Self> {
        let nvram: Nvram = match &platform.read_nvram()?[..] {
            [] => Nvram::default(),
            json => serde_json::from_slice(json)
                .map_err(|_| Code::Unavailable.because("the device's NVRAM is damaged"))?,
        };
        let head = nvram.head.clone().unwrap_or_default();
        Ok(Self {
            tree: Tree::at(head.tree, head.number),
            head,
            nvram,
            is_writing: false,
            trust: None,
            batches: Batches::default(),
            reserved: BTreeMap::new(),
            epoch: 0,
        })
    }
}

pub(super) fn status(platform: &impl Platform) -> Result<Status> {
    if !platform.holds(DEVICE_IDENTITY)? {
        State::exclusively(platform, |_| identity(platform))?;
    }
    let nvram = State::with(platform, |state| Ok(state.nvram.clone()))?;
    let installation = nvram.head.as_ref().map(|_| {
        let key = platform.public_key(keys::STANDBY);
        key.map_or(Digest::default(), |key| Digest::of(&key))
    });
    let head = nvram.head.unwrap_or_default();
    Ok(Status {
        fingerprint: Digest::of(&identity(platform)?),
        installation,
        stage: head.stage,
        entries: head.log.size,
        records: head.records.values().sum(),
        threshold: nvram.quorum.threshold,
        officers: nvram.quorum.officers(),
    })
}

/// Of the log as NVRAM has it, so never of an entry that a power cut could lose (R4).
pub(super) fn checkpoint(platform: &impl Platform) -> Result<Note> {
    let head = State::with(platform, |state| state.nvram.head.clone().ok_or_else(blank))?;
    head.log.checkpoint(platform)
}

/// The device's own public key, which is made when it is first wanted.
pub(super) fn identity(platform: &impl Platform) -> Result<Vec<u8>> {
    if !platform.holds(DEVICE_IDENTITY)? {
        platform.create_key(DEVICE_IDENTITY, KeyKind::Signing(KeyAlgorithm::P256), None)?;
    }
    platform.public_key(DEVICE_IDENTITY)
}

pub(super) fn busy() -> Refusal {
    Code::Expired.because("the device is busy with another command; try again")
}

pub(super) fn blank() -> Refusal {
    Code::Unavailable.because("the device is blank: it has had no ceremony, restore or move")
}
