//! Sums up what became of each key after a backup, and has the core stop it again (I10).

use std::collections::HashMap;

use anyhow::Result;
use jiff::Timestamp;
use muhar_audit::{Entry, Event};
use muhar_node::{Lost, LostEntry, Node};
use muhar_protocol::{CertificateId, Purpose, Reason, Standing, Username};

use crate::service::Sam;

#[derive(Default)]
struct Fate {
    is_new: bool,
    pin_replaced: Option<Timestamp>,
    /// Each is the one at the highest revision, since nodes' clocks differ.
    failures: Option<(i64, u32, Timestamp)>,
    suspended: Option<(i64, Entry)>,
    resumed: Option<(i64, Timestamp)>,
    revoked: Option<(Reason, Entry)>,
}

pub(crate) async fn catch_up(node: &Node, lost: &Lost<'_>) -> Result<Vec<String>> {
    let (mut fates, mut entries) = (HashMap::<_, Fate>::new(), lost.read().await?);
    while let Some(entry) = entries.next().await? {
        if let Some(key) = entry
            .account
            .clone()
            .zip(entry.certificate_id)
            .filter(|_| entry.purpose != Some(Purpose::SignOnce))
        {
            fates.entry(key).or_default().add(&entry);
        }
    }
    let (sam, mut notes) = (Sam::new(node).await?, Vec::new());
    for ((account, certificate), fate) in fates {
        let done = fate.bring_about(&sam, &account, certificate).await?;
        notes.extend(
            done.iter()
                .map(|what| format!("{what}: {account} {certificate}")),
        );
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
        self.failures = self
            .failures
            .max(entry.failures.map(|count| (revision, count, time)));
        match entry.event() {
            Some(Event::CertificateEnrolled) => self.is_new = true,
            Some(Event::PinChanged | Event::PinReset) => self.pin_replaced = Some(time),
            Some(Event::KeySuspended)
                if self
                    .suspended
                    .as_ref()
                    .is_none_or(|(earlier, _)| *earlier <= revision) =>
            {
                self.suspended = Some((revision, again(Event::KeySuspended)))
            }
            Some(Event::KeyResumed) => self.resumed = self.resumed.max(Some((revision, time))),
            // One that expired has no such reason, and the sweep destroys it again.
            Some(Event::KeyDestroyed) if self.revoked.is_none() => {
                self.revoked = entry
                    .reason
                    .parse()
                    .ok()
                    .zip(Some(again(Event::KeyDestroyed)))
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
        let Some(record) = sam.ledger.record(account, certificate).await? else {
            return Ok(match (self.is_new, self.revoked) {
                (false, _) => Vec::new(),
                (true, None) => vec!["Lost, so its holder must enrol again"],
                (true, Some(_)) => vec!["Lost, and was revoked; see that the CA says so"],
            });
        };
        let mut done = Vec::new();
        let count = self
            .pin_replaced
            .map(|time| (None, time))
            .or(self.failures.map(|(_, count, time)| (Some(count), time)));
        if let Some((count, time)) = count.filter(|_| self.revoked.is_none())
            && let Some(held) = sam
                .ask(move |core, hsm| core.restore_failures(hsm, record, count, time))
                .await?
        {
            sam.settle(held).await?;
            done.extend(
                count
                    .is_none()
                    .then_some("Locked until its holder resets the PIN, which had been replaced"),
            );
        }

        let is_ended = |(revision, entry): &(i64, Entry)| {
            self.resumed
                .is_some_and(|(later, time)| later > *revision && Some(time) >= entry.effective)
        };
        if self.resumed.is_some()
            && self.revoked.is_none()
            && self.suspended.as_ref().is_none_or(is_ended)
        {
            done.push("Was resumed; if it is suspended now, that takes a new order");
        }
        let suspension = self
            .suspended
            .filter(|suspension| !is_ended(suspension))
            .map(|(_, entry)| ("Suspended again", Standing::Suspended, entry));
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
