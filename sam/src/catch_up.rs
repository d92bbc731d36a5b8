//! Sums up what became of each key after a backup, and has the core stop it again (I10).

use std::collections::HashMap;

use anyhow::Result;
use jiff::Timestamp;
use muhar_audit::Event;
use muhar_lifecycle::{Lost, LostEntry, Node};
use muhar_protocol::{OfficerName, Purpose, Reason, Standing};
use muhar_sam_core::{Description, KeyRef, Request};

use crate::calls::own_call;
use crate::service::Sam;

/// When a key was stopped, and by which officers.
type Stop = (Timestamp, Option<Vec<OfficerName>>);

#[derive(Default)]
struct Fate {
    is_new: bool,
    pin_replaced: Option<Timestamp>,
    /// Nodes' clocks differ, and revisions start again after a restore. So both orders are kept, and
    /// whichever stops more counts: the last count of wrong PINs by revision, and by time.
    failures: Option<(i64, u32)>,
    last_failures: Option<(u32, Timestamp)>,
    /// With their revisions.
    suspensions: Vec<(i64, Stop)>,
    resumptions: Vec<(i64, Timestamp)>,
    was_lifted: bool,
    revoked: Option<(Reason, Stop)>,
    /// When its passkey last changed, and whether it has had one since.
    passkey: Option<(Timestamp, bool)>,
}

pub(crate) async fn catch_up(node: &Node, lost: &Lost<'_>) -> Result<Vec<String>> {
    let mut fates = HashMap::<_, Fate>::new();
    let mut entries = lost.read().await?;
    while let Some(entry) = entries.next().await? {
        if let Some(key) = entry.account.clone().zip(entry.certificate_id)
            && entry.purpose != Some(Purpose::SignOnce)
        {
            fates.entry(key).or_default().add(&entry);
        }
    }
    let sam = Sam::new(node).await?;
    let mut notes = Vec::new();
    for ((account, certificate), fate) in fates {
        for what in fate
            .bring_about(&sam, (account.clone(), certificate))
            .await?
        {
            notes.push(format!("{what}: {account} {certificate}"));
        }
    }
    notes.sort();
    Ok(notes)
}

impl Fate {
    fn add(&mut self, entry: &LostEntry) {
        let (revision, time) = (entry.revision.unwrap_or_default(), entry.when());
        let stop = || {
            (
                time,
                Some(entry.officers.clone()).filter(|names| !names.is_empty()),
            )
        };
        if let Some(count) = entry.failures {
            self.failures = self.failures.max(Some((revision, count)));
            self.last_failures = Some((count, time));
        }
        match entry.event() {
            Some(Event::CertificateEnrolled) => self.is_new = true,
            Some(Event::PinChanged | Event::PinReset) => self.pin_replaced = Some(time),
            Some(Event::KeySuspended) => self.suspensions.push((revision, stop())),
            Some(Event::PasskeyBound) => self.passkey = Some((time, true)),
            Some(Event::PasskeyUnbound) => self.passkey = Some((time, false)),
            Some(Event::KeyResumed) => self.resumptions.push((revision, time)),
            Some(Event::SuspensionLifted) => self.was_lifted = true,
            // One that expired has no such reason, and the sweep destroys it again.
            Some(Event::KeyDestroyed | Event::LostKeyRevoked) if self.revoked.is_none() => {
                let reason = entry.reason.parse().ok();
                self.revoked = reason.map(|reason| (reason, stop()));
            }
            _ => {}
        }
    }

    /// Gives what the operator must be told.
    async fn bring_about(self, sam: &Sam, key: KeyRef) -> Result<Vec<&'static str>> {
        let is_in_force = |(revision, stop): &&(i64, Stop)| {
            let ends_it = |&(later, time)| later > *revision && time >= stop.0;
            !self.resumptions.iter().any(ends_it)
        };
        let suspension = self.suspensions.iter().rfind(is_in_force);
        let suspension = suspension.map(|(_, stop)| stop.clone());
        let mut done = Vec::new();
        if self.was_lifted
            || (suspension.is_none() && self.revoked.is_none() && !self.resumptions.is_empty())
        {
            done.push("Was resumed; if it is suspended now, that takes a new order");
        }
        let row = sam.ledger.record(key.1).await?;
        if !row.is_some_and(|row| row.account == key.0 && !row.is_revoked) {
            done.extend(self.is_new.then_some(match (self.revoked, suspension) {
                (None, None) => "Lost, so its holder must enrol again",
                (None, Some(_)) => {
                    "Lost while SUSPENDED, and nothing here now keeps its holder from enrolling"
                }
                (Some(_), _) => "Lost, and was revoked; see that the CA says so",
            }));
            return Ok(done);
        }
        let by_revision = self.failures.map_or(0, |(_, count)| count);
        let count = match (self.pin_replaced, self.last_failures) {
            (Some(time), _) => Some((None, time)),
            (None, last) => last.map(|(count, time)| (Some(count.max(by_revision)), time)),
        };
        if let Some((count, time)) = count.filter(|_| self.revoked.is_none())
            && sam
                .ask(
                    own_call(),
                    Request::RestoreFailures(key.clone(), count, time),
                )
                .await?
            && count.is_none()
        {
            done.push("Locked until its holder resets the PIN, which had been replaced");
        }

        let mut stops =
            Vec::from_iter(suspension.map(|stop| ("Suspended again", Standing::Suspended, stop)));
        let held: Description = sam.ask(own_call(), Request::Describe(key.clone())).await?;
        match (self.revoked, self.passkey) {
            (Some((reason, stop)), _) => {
                stops.push(("Revoked again", Standing::Revoked(reason), stop))
            }
            // A lock would not do: without its passkey, the KYC service alone could reset the PIN.
            (_, Some((time, true))) => {
                done.push("Suspended, since the passkey that its holder bound is lost; revoke it, or resume it once they are ready to bind one again");
                let stop = Request::RestoreStop(key.clone(), Standing::Suspended, None, time);
                sam.ask::<bool>(own_call(), stop).await?;
            }
            (_, Some((_, false))) if held.has_passkey => {
                done.push("Needs again the passkey that its holder took off")
            }
            _ => {}
        }
        for (what, standing, (time, officers)) in stops {
            if sam
                .ask(
                    own_call(),
                    Request::RestoreStop(key.clone(), standing, officers, time),
                )
                .await?
            {
                done.push(what);
            }
        }
        Ok(done)
    }
}
