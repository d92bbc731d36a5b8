//! Sums up what became of each key after a backup, and has the core stop it again (I10).

use std::collections::HashMap;

use anyhow::Result;
use jiff::Timestamp;
use muhar_audit::{Entry, Event};
use muhar_lifecycle::{Lost, LostEntry, Node};
use muhar_protocol::{CertificateId, Purpose, Reason, Standing, Username};

use crate::service::Sam;

#[derive(Default)]
struct Fate {
    is_new: bool,
    pin_replaced: Option<Timestamp>,
    /// Nodes' clocks differ, and revisions start again after a restore. So both orders are kept, and
    /// whichever stops more counts: the last count of wrong PINs by revision, and by time.
    failures: Option<(i64, u32)>,
    last_failures: Option<(u32, Timestamp)>,
    /// With their revisions.
    suspensions: Vec<(i64, Entry)>,
    resumptions: Vec<(i64, Timestamp)>,
    was_lifted: bool,
    revoked: Option<(Reason, Entry)>,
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
        for what in fate.bring_about(&sam, &account, certificate).await? {
            notes.push(format!("{what}: {account} {certificate}"));
        }
    }
    notes.sort();
    Ok(notes)
}

impl Fate {
    fn add(&mut self, entry: &LostEntry) {
        let (revision, time) = (entry.revision.unwrap_or_default(), entry.when());
        let again = |event| Entry {
            officers: Some(entry.officers.clone()).filter(|names| !names.is_empty()),
            ..entry.again(event)
        };
        if let Some(count) = entry.failures {
            self.failures = self.failures.max(Some((revision, count)));
            self.last_failures = Some((count, time));
        }
        match entry.event() {
            Some(Event::CertificateEnrolled) => self.is_new = true,
            Some(Event::PinChanged | Event::PinReset) => self.pin_replaced = Some(time),
            Some(event @ Event::KeySuspended) => self.suspensions.push((revision, again(event))),
            Some(Event::KeyResumed) => self.resumptions.push((revision, time)),
            Some(Event::SuspensionLifted) => self.was_lifted = true,
            // One that expired has no such reason, and the sweep destroys it again.
            Some(Event::KeyDestroyed | Event::LostKeyRevoked) if self.revoked.is_none() => {
                let reason = entry.reason.parse().ok();
                self.revoked = reason.map(|reason| (reason, again(Event::KeyDestroyed)));
            }
            _ => {}
        }
    }

    /// Gives what the operator must be told.
    async fn bring_about(
        self,
        sam: &Sam,
        account: &Username,
        certificate: CertificateId,
    ) -> Result<Vec<&'static str>> {
        let is_in_force = |(revision, entry): &&(i64, Entry)| {
            let ends_it = |&(later, time)| later > *revision && Some(time) >= entry.effective;
            !self.resumptions.iter().any(ends_it)
        };
        let suspension = self.suspensions.iter().rfind(is_in_force);
        let suspension = suspension.map(|(_, entry)| entry.clone());
        let mut done = Vec::new();
        if self.was_lifted
            || (suspension.is_none() && self.revoked.is_none() && !self.resumptions.is_empty())
        {
            done.push("Was resumed; if it is suspended now, that takes a new order");
        }
        let Some(record) = sam.ledger.record(account, certificate).await? else {
            done.extend(self.is_new.then_some(match (self.revoked, suspension) {
                (None, None) => "Lost, so its holder must enrol again",
                (None, Some(_)) => {
                    "Lost while SUSPENDED, and nothing here now keeps its holder from enrolling"
                }
                (Some(_), _) => "Lost, and was revoked; see that the CA says so",
            }));
            return Ok(done);
        };
        let by_revision = self.failures.map_or(0, |(_, count)| count);
        let count = match (self.pin_replaced, self.last_failures) {
            (Some(time), _) => Some((None, time)),
            (None, last) => last.map(|(count, time)| (Some(count.max(by_revision)), time)),
        };
        if let Some((count, time)) = count.filter(|_| self.revoked.is_none())
            && let Some(held) = sam
                .ask(move |core, hsm| core.restore_failures(hsm, record, count, time))
                .await?
        {
            sam.settle(held).await?;
            if count.is_none() {
                done.push("Locked until its holder resets the PIN, which had been replaced");
            }
        }

        let suspension = suspension.map(|entry| ("Suspended again", Standing::Suspended, entry));
        let revocation = self
            .revoked
            .map(|(reason, entry)| ("Revoked again", Standing::Revoked(reason), entry));
        for (what, standing, entry) in suspension.into_iter().chain(revocation) {
            if let Some(record) = sam.ledger.record(account, certificate).await?
                && let Some(held) = sam
                    .ask(move |core, hsm| core.restore_stop(hsm, record, standing, entry))
                    .await?
            {
                sam.settle(held).await?;
                done.push(what);
            }
        }
        Ok(done)
    }
}
