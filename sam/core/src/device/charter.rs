//! The charter and the master keys in a device: the ceremony, amendments and rotation.

use alloc::format;
use alloc::string::{String, ToString};
use alloc::sync::Arc;
use alloc::vec::Vec;

use muhar_portable::api::Code;
use muhar_portable::custody::{
    Action, Brief, Charter, KeyBackup, KeyKind, KeyName, MasterKey, SHARE_RECIPIENT, Terms,
};
use muhar_portable::{Call, Digest, Entry, Event, Secret, Signed};

use super::nvram::{blank, busy, identity};
use super::{Decided, Task};
use crate::decision::upkeep::{authorise, not_approved};
use crate::platform::state;
use crate::state::{Head, LogHead, Nvram, State, Tree};
use crate::{Journal, Platform, Result, Trust, Write, keys};

/// Takes the charter up if the head names it. Each call signs the transport key afresh.
pub(super) fn open(platform: &impl Platform, signed: &Signed<Charter>) -> Result<bool> {
    let digest = Digest(signed.digest());
    let (is_named, is_committed, is_open) = State::with(platform, |state| {
        let committed = state.nvram.head.as_ref().ok_or_else(blank)?;
        Ok((
            state.head.charter == digest,
            committed.charter == digest,
            state.trust.is_some(),
        ))
    })?;
    let Some(charter) = signed.unverified().filter(|_| is_named) else {
        return Ok(is_committed);
    };
    if !is_open {
        check_keys(platform, &charter)?;
    }
    let trust = Arc::new(Trust::new(platform, charter)?);
    State::with(platform, |state| {
        if state.head.charter == digest {
            state.trust = Some(trust);
        }
        Ok(true)
    })
}

/// The ceremony. The recovery key is made, used and dealt here, and never leaves (R6).
pub(super) fn found(
    platform: &impl Platform,
    call: &Call,
    terms: Terms,
    log: &str,
) -> Result<Decided> {
    let is_plain = |node: &str| {
        (1..=32).contains(&node.len())
            && node
                .bytes()
                .all(|byte| byte.is_ascii_alphanumeric() || byte == b'-')
    };
    if !log.strip_prefix("sam/").is_some_and(is_plain) {
        return Err(
            Code::BadRequest.because("a log's name is sam/ and 1 to 32 letters, digits or hyphens")
        );
    }
    State::exclusively(platform, |nvram| {
        if terms != platform.terms()? {
            return Err(Code::NotApproved
                .because("the ceremony file differs from the one that the device's keeper has"));
        }
        terms.check("sam").map_err(not_approved)?;
        // A ceremony that is waiting for its commit is given up first, since its keys are about to go.
        State::with(platform, |state| {
            state.begin_again(None, Head::default(), Tree::at(Digest::default(), 0))
        })?;
        undo_ceremony(platform, &nvram)?;
        for (name, _) in keys::ALL {
            if platform.holds(name)? {
                return Err(Code::NotOffered.because(format!(
                    "the device already holds {name}, and a ceremony never overwrites"
                )));
            }
        }
        State::amend(platform, |nvram| Nvram {
            is_founding: true,
            ..nvram
        })?;
        let secret = Secret::new(platform.random_bytes());
        let made = make_keys(platform, &keys::ALL, 1, &terms, &secret)?;
        let mut charter =
            Charter::new("sam", &platform.public_key(keys::STANDBY)?, terms, call.now);
        (charter.keys, charter.device) = (made, Some(Digest::of(&identity(platform)?)));
        charter
            .add_escrow(platform, 1, &secret)
            .map_err(not_approved)?;

        let origin = format!(
            "muhar/{log}/{:016x}",
            u64::from_be_bytes(platform.random_bytes())
        );
        let head = Head {
            log: LogHead {
                origin,
                ..LogHead::default()
            },
            ..Head::default()
        };
        let mut journal = Journal::new(call, None);
        journal.log(Entry::new(Event::Initialised, "operator", call.now));
        journal
            .writes
            .push(Write::Succession(head.log.succession(platform, None)?));
        let trust = seal(platform, charter, &mut journal)?;
        State::start(platform, None, head, Tree::empty(), trust, journal)
    })
}

/// Destroys the keys of a ceremony that was never committed.
pub(super) fn undo_ceremony(platform: &impl Platform, nvram: &Nvram) -> Result<()> {
    if nvram.is_founding {
        keys::ALL
            .iter()
            .try_for_each(|&(name, _)| platform.destroy_key(name).map(drop))?;
        State::amend(platform, |nvram| Nvram {
            is_founding: false,
            ..nvram
        })?;
    }
    Ok(())
}

/// Journals the charter's next revision, if the task makes one.
pub(super) fn change(
    platform: &impl Platform,
    present: &Charter,
    task: Task,
    journal: &mut Journal,
) -> Result<Option<Trust>> {
    let (mut next, now) = (present.clone(), platform.now());
    let has_old = present.keys.iter().any(|key| present.is_superseded(key));
    let mut entry = Entry::new(Event::MasterKeysActivated, "operator", now);
    entry.event = match task {
        Task::Obey(order) => {
            let order = authorise(platform, journal, order, present)?;
            entry = journal.entry.clone();
            match &order.order().action {
                Action::Amend(_) => order
                    .amend(&mut next)
                    .map(|()| Event::CharterAmended)
                    .map_err(not_approved)?,
                Action::Rotate if !has_old => stage(platform, &mut next, keys::ROTATING.len())?,
                Action::Replace(named) if !has_old && *named == [keys::IDENTITY.purpose()] => {
                    stage(platform, &mut next, keys::OWN)?
                }
                _ => {
                    return Err(Code::NotApproved
                        .because("that is not an order to amend, or to begin a rotation"));
                }
            }
        }
        Task::Activate if let Some(staged) = present.staged() => {
            (next.generation, next.activated) = (staged, now);
            check_keys(platform, &next).map(|()| Event::MasterKeysActivated)?
        }
        Task::Retire if has_old => {
            next.keys.retain(|key| !present.is_superseded(key));
            next.escrows
                .retain(|escrow| next.keys.iter().any(|key| key.version == escrow.version));
            Event::MasterKeysRetired
        }
        Task::StrikeOff(later, time) if !next.strike_off_as_in(&later).is_empty() => {
            entry = Entry::new(Event::CharterAmended, "catch-up", now).effective(time);
            entry.event
        }
        _ => return Ok(None),
    };
    next.follow(present, now);
    journal.log(entry);
    seal(platform, next, journal).map(Some)
}

/// Signs a charter, and adds it to the journal and to its entry.
pub(super) fn seal(
    platform: &impl Platform,
    charter: Charter,
    journal: &mut Journal,
) -> Result<Trust> {
    let (signed, trust) = (
        state(platform, keys::STANDBY, &charter)?,
        Trust::new(platform, charter)?,
    );
    journal.entry.charter = Some(trust.charter.transcript().into());
    journal.writes.push(Write::Charter(signed));
    Ok(trust)
}

pub(super) fn brief(platform: &impl Platform, action: &Action) -> Result<Signed<Brief>> {
    let trust = State::with(platform, |state| state.trust.clone().ok_or_else(blank))?;
    state(platform, keys::STANDBY, &Brief::of(&trust.charter, action))
}

/// Destroys the keys that the committed charter has retired, and a spent order's. Names the former.
pub(super) fn tidy(platform: &impl Platform) -> Result<Vec<String>> {
    State::exclusively(platform, |nvram| {
        let is_committed = |state: &State| {
            nvram
                .head
                .as_ref()
                .is_some_and(|head| head.charter == state.head.charter)
        };
        let trust = State::with(platform, |state| {
            Ok(state.trust.clone().filter(|_| is_committed(state)))
        })?;
        let charter = &trust.ok_or_else(busy)?.charter;
        if nvram.offer.is_none() {
            platform.destroy_key(SHARE_RECIPIENT)?;
        }
        let mut destroyed = Vec::new();
        let earlier = |&(name, _): &(KeyName, _)| (1..charter.generation).map(move |n| name.at(n));
        for name in keys::ALL[..keys::OWN].iter().flat_map(earlier) {
            if charter.versions(name).all(|(kept, _)| kept != name) && platform.destroy_key(name)? {
                destroyed.push(name.to_string());
            }
        }
        Ok(destroyed)
    })
}

/// Each of the charter's keys, the one that signs it first, and whether the SAM can do without it.
pub(super) fn master_keys(charter: &Charter) -> impl Iterator<Item = (KeyName, &MasterKey, bool)> {
    let all = keys::ALL
        .into_iter()
        .rev()
        .flat_map(|(name, _)| charter.versions(name));
    all.map(|(name, key)| {
        let is_spare = key.version > charter.generation || charter.is_superseded(key);
        (name, key, is_spare && !key.record.has_copy())
    })
}

fn check_keys(platform: &impl Platform, charter: &Charter) -> Result<()> {
    for (name, key, may_lack) in master_keys(charter) {
        if !may_lack || platform.holds(name)? {
            platform.check_key(name, key.kind, &key.record)?;
        }
    }
    Ok(())
}

/// Makes the next generation of the first few keys, under a recovery key of its own. It replaces one
/// that is not in use yet.
fn stage(platform: &impl Platform, charter: &mut Charter, count: usize) -> Result<Event> {
    let (present, mut version) = (
        charter.generation,
        charter.staged().unwrap_or(charter.generation) + 1,
    );
    // A power cut or a restore may have left keys that the charter does not know.
    while platform.holds(keys::WRAPPING.at(version))? {
        version += 1;
    }
    let secret = Secret::new(platform.random_bytes());
    charter.keys.retain(|key| key.version <= present);
    charter.escrows.retain(|escrow| escrow.version <= present);
    let wanted = &keys::ALL[..count];
    let made = make_keys(platform, wanted, version, &charter.terms, &secret)?;
    charter.keys.extend(made);
    // So that no keys come into use that subscribers' keys cannot be moved to.
    let (_, wrapped) = platform.generate(keys::WRAPPING.at(present), Default::default())?;
    platform.rewrap(keys::WRAPPING.at(version), Default::default(), &wrapped)?;
    let dealt = charter.add_escrow(platform, version, &secret);
    dealt.map(|()| Event::MasterKeysMade).map_err(not_approved)
}

fn make_keys(
    platform: &impl Platform,
    wanted: &[(KeyName, KeyKind)],
    version: u32,
    terms: &Terms,
    secret: &Secret,
) -> Result<Vec<MasterKey>> {
    let recovery = (terms.key_backup == KeyBackup::Officers).then_some(secret);
    let make = |&(name, kind): &(KeyName, KeyKind)| {
        let record = platform.create_key(name.at(version), kind, recovery)?;
        Ok(MasterKey {
            purpose: name.purpose().into(),
            version,
            kind,
            record,
        })
    };
    wanted.iter().map(make).collect()
}
