//! Finds the keys that a restore of the SAM has lost, so that none stands in front of an older one.

use jiff::SignedDuration;
use muhar_protocol::CeremonyId;
use muhar_protocol::api::{Code, GetLastRestore, Refusal, RepeatReceipt};

use super::Reconciler;
use crate::records::certificates::{Entry, Status};
use crate::records::sam_restores;

/// Longer than an enrolment stays open, and than two hosts' clocks differ.
const MARGIN: SignedDuration = SignedDuration::from_hours(1);

impl Reconciler {
    pub(crate) async fn find_lost_keys(&self) -> Result<(), Refusal> {
        let restore = match self.sam.call(CeremonyId::random(), GetLastRestore {}).await {
            Err(refusal) if refusal.code == Code::NotOffered => None,
            other => other?.restore,
        };
        let Some(restore) = restore else {
            return Ok(());
        };
        if sam_restores::has(&self.store, restore.time).await? {
            return Ok(());
        }
        let (since, mut after) = (restore.since - MARGIN, String::new());
        loop {
            let entries = self.certificates.offered_since(since, &after).await?;
            let Some(last) = entries.last() else { break };
            after = last.id.to_string();
            for entry in entries.iter().filter(|entry| entry.is_enrolled()) {
                let ask = RepeatReceipt {
                    username: entry.account.clone(),
                    certificate_id: entry.id,
                };
                match self.sam.call(entry.ceremony, ask).await {
                    Err(refusal) if refusal.code == Code::Unavailable => return Err(refusal),
                    Err(refusal) => self.note_refusal(entry, &refusal).await?,
                    // A later backup was found.
                    Ok(_) if entry.status == Status::Lost => {
                        self.certificates.mark(entry.id, Status::Active).await?
                    }
                    Ok(_) => {}
                }
            }
        }
        Ok(sam_restores::add(&self.store, restore.time).await?)
    }

    /// Marks a key that the SAM has said is locked, is unknown or has a passkey.
    pub(crate) async fn note_refusal(
        &self,
        entry: &Entry,
        refusal: &Refusal,
    ) -> Result<(), Refusal> {
        if refusal.leaves_key_locked() {
            self.certificates.mark(entry.id, Status::Locked).await?;
        } else if refusal.code == Code::WrongPasskey && entry.passkey_id.is_none() {
            self.certificates
                .note_passkey(entry, Some(&Default::default()), None)
                .await?;
        } else if refusal.code == Code::UnknownKey && entry.is_enrolled() {
            // A key that has just been revoked is unknown too, and its notice says so.
            self.index_notices().await?;
            self.certificates.mark(entry.id, Status::Lost).await?;
        }
        Ok(())
    }
}
