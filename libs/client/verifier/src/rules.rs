//! Replays what a SAM must never do. A sound tree shows that the entries are the SAM's own; this
//! shows that what they say is in order.
//!
//! Nodes' clocks differ, so a key's PIN attempts are put in order by the revision of its record.

use std::collections::{BTreeMap, HashMap};
use std::ops::Range;

use jiff::{SignedDuration, Timestamp};
use muhar_protocol::{CertificateId, Digest, KeyId};

use crate::{Record, Verdict};

const MAX_FAILURES: u32 = 5;
/// A session token lasts one minute. The rest allows for requests that waited their turn.
const APPROVAL_LIFETIME: SignedDuration = SignedDuration::from_mins(5);
/// The CA's and the SAM's clocks may differ by this much.
const CLOCK_TOLERANCE: SignedDuration = SignedDuration::from_mins(1);
/// Of one key's attempts that wait for an earlier one. Beyond it, that one is taken to be missing.
const MAX_OUT_OF_ORDER: usize = 8;
/// Of one key's runs of missing attempts, the latest this many are remembered.
const MAX_SKIPPED: usize = 256;

#[derive(Default)]
pub(crate) struct Rules {
    /// By approval: what it was for, and when.
    approvals: HashMap<Digest, (Digest, Timestamp)>,
    /// When to look for approvals that were never used.
    next_sweep: usize,
    keys: HashMap<KeyId, Key>,
    /// By key, the attempts that came before their turn.
    early: HashMap<KeyId, BTreeMap<u64, Attempt>>,
    revoked: HashMap<CertificateId, Timestamp>,
    /// The keys that are suspended or destroyed, and since when.
    stopped: HashMap<KeyId, Timestamp>,
    /// The keys that were revoked: in which log, and when.
    destroyed: HashMap<KeyId, (String, Timestamp)>,
    /// By key, the revisions that were given up on. They may yet come, from a node with a fast clock.
    skipped: HashMap<KeyId, Vec<Range<u64>>>,
    logs: HashMap<String, Log>,
    gaps: u64,
}

struct Log {
    /// Where the log was not read from its start: until when an approval may be unseen.
    blind_until: Option<Timestamp>,
    /// Within one log, a key's revisions only rise.
    revisions: HashMap<KeyId, u64>,
}

#[derive(Default)]
struct Key {
    /// Of the last attempt that was counted.
    revision: u64,
    failures: u32,
    /// The highest revision at which it signed.
    signed_at: u64,
}

struct Attempt {
    place: String,
    kind: Kind,
    /// As the entry says.
    failures: u32,
}

/// What raised a key's revision.
#[derive(Clone, Copy, Eq, PartialEq)]
enum Kind {
    RightPin,
    WrongPin,
    Reset,
    Standing,
    /// A catch-up, which may raise the count and never lowers it.
    Restored,
}

impl Rules {
    pub(crate) fn apply(&mut self, record: &Record, verdict: &mut Verdict) {
        if !self.logs.contains_key(&record.log) {
            let lifetime_later = record.time.checked_add(APPROVAL_LIFETIME).ok();
            let log = Log {
                blind_until: lifetime_later.filter(|_| record.seq > 0),
                revisions: HashMap::new(),
            };
            self.logs.insert(record.log.clone(), log);
        }
        let breach = match (record.event.as_str(), record.outcome.as_str()) {
            ("key_generated", "ok") if record.is_one_time() => {
                match (&record.grant, record.approval) {
                    (Some(_), Some(approval)) => self.approve(approval, record),
                    _ => Err("a one-time key was made without its holder's grant"),
                }
            }
            // Its one approval is spent, so nothing more need be remembered of it.
            ("key_destroyed", "ok") if record.is_one_time() => Ok(()),
            ("pin_checked", "ok") => self.attempt(record, Kind::RightPin, verdict),
            // The PIN was right, and the key could not sign.
            ("pin_checked", "suspended" | "certificate_invalid" | "passkey_needed")
                if record.revision.is_some() =>
            {
                self.attempt(record, Kind::RightPin, verdict)
            }
            ("pin_checked", "wrong_pin") => self.attempt(record, Kind::WrongPin, verdict),
            ("pin_reset", "ok") if record.grant.is_none() || !record.officers.is_empty() => {
                Err("a PIN was reset without its holder's grant")
            }
            ("failures_restored", "ok") => self.attempt(record, Kind::Restored, verdict),
            ("pin_reset", "ok") => self.attempt(record, Kind::Reset, verdict),
            ("key_suspended" | "key_resumed" | "key_destroyed", "ok") => {
                self.standing(record, verdict)
            }
            ("signed", "ok") => self.signing(record, verdict),
            ("certificate_issued", "ok") if record.actor != "catch-up" => {
                let revoked = record.issuer.and_then(|id| self.revoked.get(&id));
                match revoked.is_some_and(|&time| is_well_after(record, time)) {
                    true => Err("a certificate was issued after its CA's own was revoked"),
                    false => Ok(()),
                }
            }
            ("certificate_revoked", "ok") => {
                if let Some(id) = record.certificate_id {
                    self.revoked.entry(id).or_insert(record.time);
                }
                Ok(())
            }
            _ => Ok(()),
        };
        if let Err(breach) = breach {
            verdict.breaches.add(format!("{}: {breach}", place(record)));
        }
    }

    pub(crate) fn finish(mut self, verdict: &mut Verdict) {
        for id in self.early.keys().copied().collect::<Vec<_>>() {
            self.count_waiting(id, 0, verdict);
        }
        if self.gaps > 0 {
            verdict.notes.add(format!("In {} places a key's PIN attempts were not to hand, so the count there was taken on trust. They are in another node's log, or an earlier export.", self.gaps));
        }
        let cas = self.logs.iter().filter(|(name, _)| name.starts_with("ca/"));
        let mut cas = cas.peekable();
        if verdict.signatures > 0
            && (cas.peek().is_none() || cas.any(|(_, log)| log.blind_until.is_some()))
        {
            verdict.notes.add(
                "Without the CA's whole log, signatures were not compared with every revocation."
                    .into(),
            );
        }
    }

    fn standing(&mut self, record: &Record, verdict: &mut Verdict) -> Result<(), &'static str> {
        let id = record.key_id.ok_or("a change of standing names no key")?;
        match record.event.as_str() {
            "key_resumed" if !self.destroyed.contains_key(&id) => self.stopped.remove(&id),
            _ => Some(*self.stopped.entry(id).or_insert(record.time)),
        };
        if record.event != "key_destroyed" {
            return self.attempt(record, Kind::Standing, verdict);
        }
        // The record goes on without its key.
        if record.revision.is_some() {
            self.attempt(record, Kind::Standing, verdict)?;
        }
        if record.reason.as_deref() != Some("expired") {
            let end = || (record.log.clone(), record.time);
            self.destroyed.entry(id).or_insert_with(end);
        }
        Ok(())
    }

    fn attempt(
        &mut self,
        record: &Record,
        kind: Kind,
        verdict: &mut Verdict,
    ) -> Result<(), &'static str> {
        let (Some(id), Some(revision), Some(failures)) =
            (record.key_id, record.revision, record.failures)
        else {
            return Err("a PIN check names no key, revision or count");
        };
        if let Some(approval) = record.approval.filter(|_| kind == Kind::RightPin) {
            self.approve(approval, record)?;
        }
        let attempt = Attempt {
            place: place(record),
            kind,
            failures,
        };
        let log = self.logs.get_mut(&record.log);
        let before = log.and_then(|log| log.revisions.insert(id, revision));
        let is_repeat = match self.keys.entry(id).or_default().revision {
            _ if before >= Some(revision) => true,
            counted if revision <= counted => !self.was_skipped(id, revision),
            _ => {
                let early = self.early.entry(id).or_default();
                early.insert(revision, attempt).is_some()
            }
        };
        self.count_waiting(id, MAX_OUT_OF_ORDER, verdict);
        // A change to a record cannot follow its end in one log, however close their times.
        let is_after =
            |(log, time): &(String, Timestamp)| *log == record.log || is_well_after(record, *time);
        if self.destroyed.get(&id).is_some_and(is_after) {
            return Err(
                "a key was used or resumed after it was destroyed, so its record was put back",
            );
        }
        match is_repeat {
            true => Err(
                "a key's revision went back, so an older record, with an older count of wrong PINs, was put back",
            ),
            false => Ok(()),
        }
    }

    /// True once for each revision that was given up on.
    fn was_skipped(&mut self, id: KeyId, revision: u64) -> bool {
        let runs = self.skipped.entry(id).or_default();
        let Some(at) = runs.iter().position(|run| run.contains(&revision)) else {
            return false;
        };
        let rest = [runs[at].start..revision, revision + 1..runs[at].end];
        runs.splice(at..=at, rest.into_iter().filter(|run| !run.is_empty()));
        true
    }

    /// Counts the attempts whose turn has come, and those beyond `patience` that still wait.
    fn count_waiting(&mut self, id: KeyId, patience: usize, verdict: &mut Verdict) {
        let key = self.keys.entry(id).or_default();
        let mut early = self.early.remove(&id).unwrap_or_default();
        while let Some((revision, attempt)) = early.pop_first() {
            let is_next = revision - 1 == key.revision;
            if !is_next && early.len() < patience {
                early.insert(revision, attempt);
                self.early.insert(id, early);
                return;
            }
            if !is_next {
                self.gaps += 1;
                let runs = self.skipped.entry(id).or_default();
                runs.push(key.revision + 1..revision);
                runs.drain(..runs.len().saturating_sub(MAX_SKIPPED));
            }
            // A reset may be among the revisions that are missing.
            let is_verdict = matches!(attempt.kind, Kind::RightPin | Kind::WrongPin);
            let was_locked = is_verdict && is_next && key.failures >= MAX_FAILURES;
            key.revision = revision;
            key.failures = match attempt.kind {
                Kind::RightPin | Kind::Reset => 0,
                Kind::WrongPin if is_next => key.failures.saturating_add(1),
                Kind::Standing if is_next => key.failures,
                Kind::Restored if is_next => key.failures.max(attempt.failures),
                Kind::WrongPin | Kind::Standing | Kind::Restored => attempt.failures,
            };
            let breach = if was_locked || key.failures > MAX_FAILURES {
                "got a verdict after five wrong PINs in a row"
            } else if key.failures == MAX_FAILURES && key.signed_at == revision {
                "was locked here, and signed afterwards"
            } else {
                continue;
            };
            let place = attempt.place;
            verdict.breaches.add(format!("{place}: key {id} {breach}"));
        }
    }

    fn approve(&mut self, approval: Digest, record: &Record) -> Result<(), &'static str> {
        if self.approvals.len() >= self.next_sweep {
            self.approvals
                .retain(|_, (_, time)| record.time.duration_since(*time) <= 2 * APPROVAL_LIFETIME);
            self.next_sweep = 2 * self.approvals.len() + 1024;
        }
        let approved = (subject(record), record.time);
        match self.approvals.insert(approval, approved) {
            Some(_) => Err("an approval was given twice"),
            None => Ok(()),
        }
    }

    fn signing(&mut self, record: &Record, verdict: &mut Verdict) -> Result<(), &'static str> {
        verdict.signatures += record.documents.len() as u64;
        let (Some(id), Some(revision), Some(approval)) =
            (record.key_id, record.revision, record.approval)
        else {
            return Err("a signing names no key, revision or approval");
        };
        // A used approval stays, for nothing, so that a second use can be told from none at all.
        const USED: Digest = Digest([0; 32]);
        match self.approvals.insert(approval, (USED, record.time)) {
            Some((USED, _)) => return Err("an approval was used twice"),
            Some((approved, _)) if approved != subject(record) => {
                return Err(
                    "the key, transaction or hashes that were signed are not those approved",
                );
            }
            Some((_, time)) if record.time.duration_since(time) > APPROVAL_LIFETIME => {
                return Err("the approval had expired");
            }
            Some(_) => {}
            None if Some(record.time) < self.logs[&record.log].blind_until => {
                verdict.notes.add(format!(
                    "{}: its approval is not here, and may be in the export before.",
                    place(record)
                ));
            }
            None => return Err("a signature has no approval"),
        }

        let revoked = record.certificate_id.and_then(|id| self.revoked.get(&id));
        if revoked.is_some_and(|&time| is_well_after(record, time)) {
            return Err("a key signed after its certificate was revoked");
        }
        if record.is_one_time() {
            return Ok(());
        }

        let key = self.keys.entry(id).or_default();
        key.signed_at = key.signed_at.max(revision);
        if key.failures >= MAX_FAILURES && revision == key.revision {
            return Err("a key signed while it was locked");
        }
        let stopped = self.stopped.get(&id);
        if stopped.is_some_and(|&time| is_well_after(record, time)) {
            return Err("a key signed while it was suspended, or after it was destroyed");
        }
        Ok(())
    }
}

/// Whether the entry is later by more than clocks may differ.
fn is_well_after(record: &Record, time: Timestamp) -> bool {
    record.time.duration_since(time) > CLOCK_TOLERANCE
}

fn place(record: &Record) -> String {
    format!("{} entry {}", record.log.escape_debug(), record.seq)
}

/// All that an approval and its signing must agree on.
fn subject(record: &Record) -> Digest {
    let agreed = (
        &record.log,
        &record.account,
        &record.key_id,
        // A one-time key is approved before it has a certificate.
        (!record.is_one_time()).then_some(&record.certificate_id),
        &record.asp,
        &record.txn,
        &record.res_code,
        &record.documents,
    );
    Digest::of(format!("{agreed:?}").as_bytes())
}
