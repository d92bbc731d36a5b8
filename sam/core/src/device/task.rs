//! One task in three steps: check the host's rows, decide, and add the outcome to the open batch.

use alloc::boxed::Box;
use alloc::collections::BTreeSet;
use alloc::string::{String, ToString};
use alloc::sync::Arc;
use alloc::vec::Vec;

use jiff::{SignedDuration, Timestamp};
use muhar_portable::api::Code;
use muhar_portable::{Call, Digest, Entry, Event, Nonce};

use super::nvram::CHARTER;
use super::{Decide, Decided, HostEvent, MAX_GRANTS, Task, charter, names, recovery};
use crate::decision::{answer, sealing, upkeep::GRACE};
use crate::state::{
    Fate, MAX_LOAD, Stage, State, grant_name, key_name, key_version, later, suspension_name,
};
use crate::{
    Facts, Held, Journal, Needs, Platform, Request, Result, SealedRecord, Trust, Write, keys,
};

const MAX_CALLER_BYTES: usize = 64;
const MAX_REASON_BYTES: usize = 200;
/// A token may lose a call. The names are then free again, and an outcome that comes later is dropped.
const RESERVATION: SignedDuration = SignedDuration::from_mins(2);

enum Begun {
    /// The epoch and the stage, which must be the same at the end.
    With(Arc<Trust>, (u64, Stage), Box<Option<Found>>),
    Not(Decided),
}

/// What the tree has borne out.
#[derive(Default)]
struct Found {
    facts: Facts,
    /// That of the key's record, if the tree has it.
    generation: Option<u32>,
    /// Each grant's end, if it is used.
    grants: Vec<Option<Timestamp>>,
    records: u64,
}

/// What a task changes in the head, beside the tree and the log.
#[derive(Default)]
pub(super) struct Next {
    pub(super) trust: Option<Trust>,
    pub(super) stage: Option<Stage>,
}

pub(super) fn decide(platform: &impl Platform, mut asked: Decide) -> Result<Decided> {
    let now = platform.now();
    asked.call.now = now;
    let needs = asked.task.needs();
    if asked.call.caller.len() > MAX_CALLER_BYTES || needs.grants.len() > MAX_GRANTS {
        return Err(Code::BadRequest
            .because("a caller's name has up to 64 bytes, and a task up to 64 grants"));
    }
    let mut reserved: BTreeSet<_> = names(&needs).iter().map(Digest::to_string).collect();
    match asked.task {
        Task::Found(terms, log) => return charter::found(platform, &asked.call, terms, &log),
        Task::Recover(order, charter, start) => {
            return recovery::recover(platform, &asked.call, order, &charter, start);
        }
        Task::Obey(_) | Task::Activate | Task::Retire | Task::StrikeOff(..) => {
            reserved.insert(CHARTER.into());
        }
        _ => {}
    }
    if asked.as_of == 0 && asked.record.is_none() {
        asked.record = approved_row(platform, &asked);
    }
    let begun = State::with(platform, |state| {
        let begun = begin(state, &asked, &needs, &reserved);
        state.tree.trim(&state.reserved);
        begun
    });
    let (trust, era, found) = match begun? {
        Begun::With(trust, era, found) => (trust, era, *found),
        Begun::Not(why) => return Ok(why),
    };
    let (generation, mut next) = (
        found.as_ref().and_then(|found| found.generation),
        Next::default(),
    );
    let held = run(platform, &trust, asked.call, asked.task, found, &mut next);
    State::with(platform, |state| {
        let is_own = |name: &String, since: &mut _| *since == now && reserved.contains(name);
        let kept = state.reserved.extract_if(.., is_own).count();
        match kept == reserved.len() && (state.epoch, state.head.stage) == era {
            true => state.add(platform, held, &needs, generation, next),
            false => Err(Code::Unavailable.because("the request has been overtaken")),
        }
    })
}

/// The row that a signing's approval wrote. It stands in for the host's, and is checked like it.
fn approved_row(platform: &impl Platform, asked: &Decide) -> Option<SealedRecord> {
    let Task::Key(request) = &asked.task else {
        return None;
    };
    let Request::PerformSigning(request) = &**request else {
        return None;
    };
    let (token, now) = (request.session_token.digest(), asked.call.now);
    platform.with_memory(|memory| memory.sessions.get(&token, now)?.record.sealed_as.clone())
}

/// Reserves the task's names. Finds nothing if the rows are false, and not merely old.
fn begin(
    state: &mut State,
    asked: &Decide,
    needs: &Needs,
    reserved: &BTreeSet<String>,
) -> Result<Begun> {
    let Some(trust) = state.trust.clone() else {
        return Ok(Begun::Not(Decided::Closed));
    };
    if !asked.task.is_allowed_in(state.head.stage) {
        return Err(Code::Unavailable.because(match state.head.stage {
            Stage::Serving => {
                "the device does this only in a restore or a move, which takes an order"
            }
            _ => "the device's restore or move has not ended",
        }));
    }
    let (now, taken) = (asked.call.now, &mut state.reserved);
    // Whatever has the charter may be making master keys, and so is never overtaken.
    taken.retain(|name, since| name == CHARTER || now < later(*since, RESERVATION));
    let is_full = state.batches.open.load + taken.len() >= MAX_LOAD;
    if is_full || reserved.iter().any(|name| taken.contains_key(name)) {
        return Ok(Begun::Not(Decided::Stale));
    }
    let found = match find(state, asked, needs) {
        Err(changed) if asked.as_of < changed => return Ok(Begun::Not(Decided::Stale)),
        found => found.ok(),
    };
    let own = reserved.iter().map(|name| (name.clone(), now));
    state.reserved.extend(own);
    Ok(Begun::With(
        trust,
        (state.epoch, state.head.stage),
        found.into(),
    ))
}

/// If the tree does not bear the rows out, gives the last batch that may have changed them.
fn find(state: &mut State, asked: &Decide, needs: &Needs) -> core::result::Result<Found, u64> {
    let mut found = Found::default();
    let mut look = |name: Digest, length: usize| {
        let (leaves, changed) = state.tree.look(name, &asked.nodes);
        let own = leaves
            .ok_or(changed)?
            .into_iter()
            .filter(|leaf| leaf[0][..length] == name.0[..length]);
        Ok::<_, u64>((own.map(|leaf| Digest(leaf[1])).max(), changed))
    };
    if let Some(key) = needs.key {
        let ((leaf, changed), row) = (look(key_name(key), 32)?, asked.record.as_ref());
        let is_new = leaf.is_none()
            && matches!(asked.task, Task::Import(_))
            && row.is_some_and(|row| row.certificate_id == key);
        if leaf != row.map(SealedRecord::leaf) && !is_new {
            return Err(changed);
        }
        found.generation = leaf.and(row).and_then(|row| key_version(&row.sealed));
        found.facts.record = row.cloned();
    }
    if let Some(account) = &needs.account {
        found.facts.suspended_until = look(suspension_name(account, Default::default()), 16)?
            .0
            .map(to_time);
    }
    for &grant in &needs.grants {
        found
            .grants
            .push(look(grant_name(grant), 32)?.0.map(to_time));
    }
    found.records = state.head.records.values().sum();
    found.facts.is_used = found.grants.iter().any(Option::is_some);
    Ok(found)
}

fn run(
    platform: &impl Platform,
    trust: &Trust,
    call: Call,
    task: Task,
    found: Option<Found>,
    next: &mut Next,
) -> Held {
    let Some(found) = found else {
        let event = match &task {
            Task::Key(request) => request.event(),
            _ => None,
        };
        let refusal = Code::Tampered
            .because("a row was edited, deleted or put back, and the device refuses it");
        return Journal::new(&call, event).hold(Err(refusal));
    };
    let (mut journal, now) = (Journal::new(&call, None), call.now);
    let outcome = match task {
        Task::Key(request) => return crate::decide(platform, trust, call, *request, found.facts),
        Task::Note(event) => answer(note(event, &call).map(|entry| journal.log(entry))),
        Task::ForgetGrants(grants, believed) => {
            let is_due = |end: &Option<Timestamp>| {
                end.is_none_or(|end| later(end, GRACE) < believed.min(now))
            };
            let due = grants
                .into_iter()
                .zip(found.grants)
                .filter(|(_, end)| is_due(end));
            journal
                .writes
                .extend(due.map(|(grant, _)| Write::ForgetGrant(grant)));
            answer(Ok(journal.writes.len()))
        }
        Task::Import((account, _)) => {
            let row = found.facts.record.filter(|row| row.account == account);
            let row = row.ok_or_else(|| Code::UnknownKey.because("the account has no such key"));
            answer(
                row.and_then(|row| Ok(sealing::open(platform, trust, &row)?.fate(&row)))
                    .map(|fate| journal.fate = Some(fate)),
            )
        }
        Task::ImportGrants(grants) => {
            let used = grants.into_iter().map(|(id, end)| Write::UseGrant(id, end));
            journal.writes.extend(used);
            answer(Ok(()))
        }
        Task::EndRecovery => {
            journal.log(
                Entry::new(Event::RecoveryEnded, "operator", now).count(found.records as usize),
            );
            next.stage = Some(Stage::Serving);
            answer(Ok(found.records))
        }
        task => answer(
            charter::change(platform, &trust.charter, task, &mut journal)
                .map(|trust| next.trust = trust),
        ),
    };
    journal.hold(outcome)
}

/// The host's own event, which cannot pass for a decision's (R4).
fn note(said: HostEvent, call: &Call) -> Result<Entry> {
    use Event::*;
    let is_hosts = matches!(
        said.event,
        Started | Stopped | Reloaded | MessageRejected | LogResumed | BackupStarted
    ) || matches!(
        said.event,
        ClockLeapt
            | ClockSettled
            | ClockConfirmed
            | RecordsRewrapped
            | NoticesRepeated
            | NoticeDelivered
    );
    let reason = said.reason.as_deref().unwrap_or_default();
    if !is_hosts || reason.len() > MAX_REASON_BYTES {
        return Err(Code::BadRequest.because("that is not a host's event to log"));
    }
    let mut entry = call.entry(said.event);
    (entry.outcome, entry.ceremony, entry.stated_reason) =
        (said.outcome, said.ceremony, said.reason);
    (entry.account, entry.certificate_id) = (said.account, said.certificate_id);
    (entry.count, entry.effective) = (said.count, said.effective);
    Ok(entry)
}

impl State {
    /// Adds an outcome to the open batch, whole or not at all. `before` is its record's generation.
    pub(super) fn add(
        &mut self,
        platform: &impl Platform,
        held: Held,
        needs: &Needs,
        before: Option<u32>,
        next: Next,
    ) -> Result<Decided> {
        let journal = &held.journal;
        if journal.is_empty() {
            return held.answer.map(Decided::Now);
        }
        let (mut records, batch) = (self.head.records.clone(), self.head.number + 1);
        if let Some(generation) = before.filter(|_| journal.fate.is_some()) {
            records
                .entry(generation)
                .and_modify(|count| *count = count.saturating_sub(1));
        }
        let (mut leaf, mut suspension) = (None, None);
        if let Some(Fate::Kept {
            leaf: kept,
            generation,
            suspended_until,
        }) = journal.fate
        {
            *records.entry(generation).or_default() += 1;
            (leaf, suspension) = (Some(kept), suspended_until.map(from_time));
        }
        records.retain(|_, count| *count > 0);
        let trust = next.trust.map(Arc::new).or_else(|| self.trust.clone());
        let has_keys = |generation: &u32| {
            let mut versions = trust
                .iter()
                .flat_map(|trust| trust.charter.versions(keys::SEALING));
            versions.any(|(name, _)| name.version() == *generation)
        };
        if !records.keys().all(has_keys) {
            return Err(Code::Unavailable
                .because("a record is still under the master keys that are retiring"));
        }

        (self.head.records, self.trust) = (records, trust);
        self.head.stage = next.stage.unwrap_or(self.head.stage);
        if let Some(key) = needs.key.filter(|_| journal.fate.is_some()) {
            self.tree.set(key_name(key), leaf, batch);
            // A task that can change a suspension names its account.
            if let Some(account) = &needs.account {
                self.tree
                    .set(suspension_name(account, key), suspension, batch);
            }
        }
        for write in &journal.writes {
            match write {
                Write::UseGrant(grant, end) => {
                    self.tree
                        .set(grant_name(*grant), Some(from_time(*end)), batch)
                }
                Write::ForgetGrant(grant) => self.tree.set(grant_name(*grant), None, batch),
                Write::Charter(signed) => self.head.charter = Digest(signed.digest()),
                _ => {}
            }
        }
        let ticket = Nonce(platform.random_bytes());
        self.batches.open.add(ticket, held, names(needs).len());
        Ok(Decided::Later(ticket))
    }
}

/// Unix seconds, as a leaf's value. Later times are greater.
fn from_time(time: Timestamp) -> Digest {
    let mut value = Digest::default();
    value.0[..8].copy_from_slice(&time.as_second().max(0).to_be_bytes());
    value
}

fn to_time(value: Digest) -> Timestamp {
    Timestamp::from_second(i64::from_be_bytes(value.0.as_chunks().0[0])).unwrap_or(Timestamp::MAX)
}
