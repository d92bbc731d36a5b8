//! Takes away again what was taken away after a backup (I10).
//!
//! The log has no secret, so a PIN or a factor that was replaced cannot be brought up to date. The
//! old one is ended, and its holder sets a new one.

use anyhow::Result;
use muhar_audit::Event;
use muhar_lifecycle::{Lost, LostEntry, Node};
use muhar_protocol::{Digest, Factor, Username};

use super::administration::Administration;
use super::opening::decision::{NEW_MOBILE, SAME_MOBILE};
use super::revocation_codes;
use crate::records::account::Account;
use crate::records::application::{Application, Decision, Stage};
use crate::records::codes::Codes;
use crate::records::identifiers::{claim, release};
use crate::records::news::News;
use crate::records::officer::Officer;
use crate::records::sealed_records::{NEVER, forget};

pub(crate) async fn catch_up(node: &Node, lost: &Lost<'_>) -> Result<Vec<String>> {
    let admin = Administration::new(node).await?;
    let (mut entries, mut notes) = (lost.read().await?, Vec::new());
    while let Some(entry) = entries.next().await? {
        let note = match (entry.event(), &entry.account) {
            (Some(Event::OfficerRemoved), _) => admin.remove_officer_again(&entry).await?,
            (Some(Event::ApplicationRejected), _) => admin.reject_again(&entry).await?,
            (Some(Event::AccountAdded), Some(username)) => admin.reserve(username, &entry).await?,
            (Some(Event::AccountClosed), Some(username)) => {
                admin.close_again(username, &entry).await?
            }
            (Some(Event::AccountChanged), Some(username)) => {
                admin.flag_stale_details(username, &entry).await?
            }
            (Some(event @ (Event::KycPinChanged | Event::KycPinCleared)), Some(username)) => {
                admin.end_pin(username, event, &entry).await?
            }
            (Some(Event::FactorAdded | Event::FactorRemoved), Some(username)) => {
                admin.end_factor(username, &entry).await?
            }
            _ => None,
        };
        notes.extend(note);
    }
    notes.sort();
    notes.dedup();
    Ok(notes)
}

/// Each gives what the operator must be told, if it changed anything.
impl Administration {
    async fn remove_officer_again(&self, lost: &LostEntry) -> Result<Option<String>> {
        let name = lost.officers.first().map_or("", |name| name.as_str());
        let Some(officer) = self.records.get::<Officer>(name).await? else {
            return Ok(None);
        };
        let entry = lost
            .again(Event::OfficerRemoved)
            .officers(lost.officers.clone());
        self.log.commit([officer.delete()], [entry]).await?;
        Ok(Some(format!("Officer removed again: {name}")))
    }

    async fn reject_again(&self, lost: &LostEntry) -> Result<Option<String>> {
        let id = lost.application.map_or(String::new(), |id| id.to_string());
        let found = self.records.get::<Application>(&id).await?;
        let Some(mut application) = found.filter(|application| application.decision.is_none())
        else {
            return Ok(None);
        };
        let reason = "The reason was lost when the service was restored from a backup.";
        let decision = Decision::without_officer(lost.when(), reason);
        let changes = application
            .close(&self.records, &self.identifiers, Stage::Rejected, decision)
            .await?;
        let entry = lost.again(Event::ApplicationRejected);
        self.log.commit(changes, [entry]).await?;
        let reference = application.reference();
        Ok(Some(format!("Application rejected again: {reference}")))
    }

    /// An operator can add the account again, and an officer can approve its application again.
    async fn reserve(&self, username: &Username, lost: &LostEntry) -> Result<Option<String>> {
        let tag = self.identifiers.lost_username(username.as_str());
        if self.records.get::<Account>(username).await?.is_some()
            || self.identifiers.owner(tag).await?.is_some()
        {
            return Ok(None);
        }
        let entry = lost.again(Event::AccountAdded).reason("lost");
        self.log.commit([claim(tag, "", NEVER)], [entry]).await?;
        Ok(Some(format!(
            "Account lost, and its username kept from applicants: {username}"
        )))
    }

    /// One that the backup never knew is stored empty, so that its name stays closed.
    async fn close_again(&self, username: &Username, lost: &LostEntry) -> Result<Option<String>> {
        let mut account = self.records.get_or_default::<Account>(username).await?;
        if std::mem::replace(&mut account.is_closed, true) {
            return Ok(None);
        }
        let changes = self
            .identifiers
            .release_personal(username.as_str(), &account.data);
        self.lock_out(lost.again(Event::AccountClosed), username, account, changes)
            .await?;
        Ok(Some(format!("Account closed again: {username}")))
    }

    /// A PIN that was changed is not merely cleared: a code alone would then set the next.
    async fn end_pin(
        &self,
        username: &Username,
        event: Event,
        lost: &LostEntry,
    ) -> Result<Option<String>> {
        let Some(mut account) = Account::find_open(&self.records, username).await? else {
            return Ok(None);
        };
        let what = if event == Event::KycPinCleared {
            (account.verifier, account.pin_hash) = (None, None);
            "KYC PIN cleared again"
        } else {
            account.set_pin(username, &Digest::random().to_string().parse()?);
            "KYC PIN was changed, and none works until `muhar kyc clear-pin`"
        };
        self.lock_out(lost.again(event), username, account, Vec::new())
            .await?;
        Ok(Some(format!("{what}: {username}")))
    }

    /// Adding a factor ends the one of its kind that the account had.
    async fn end_factor(&self, username: &Username, lost: &LostEntry) -> Result<Option<String>> {
        let Some(factor) = lost.factor else {
            return Ok(None);
        };
        let mut change = None;
        if factor == Factor::RevocationCode {
            change = revocation_codes::end(&self.records, username).await?;
        } else if let Some(mut account) = Account::find_open(&self.records, username).await?
            && account.remove(factor, lost.when())
        {
            change = Some(self.records.save(&mut account).await?);
        }
        let Some(change) = change else {
            return Ok(None);
        };
        let mut changes = vec![change];
        changes.extend(News::FactorRemoved(factor).for_holder(username));
        let entry = lost.again(Event::FactorRemoved);
        self.log.commit(changes, [entry]).await?;
        let factor = factor.as_str();
        Ok(Some(format!("Factor removed again: {username} {factor}")))
    }

    /// A number that its holder gave up gets no codes, and names the account no more.
    async fn flag_stale_details(
        &self,
        username: &Username,
        lost: &LostEntry,
    ) -> Result<Option<String>> {
        let Some(mut account) = Account::find_open(&self.records, username).await? else {
            return Ok(None);
        };
        if lost.reason == NEW_MOBILE && !account.data.mobile.is_empty() {
            let mobile = std::mem::take(&mut account.data.mobile);
            let changes = [
                release(self.identifiers.tag("mobile", mobile), username.as_str()),
                forget::<Codes>(username.as_str()),
                self.records.save(&mut account).await?,
            ];
            let entry = lost.again(Event::AccountChanged).reason(NEW_MOBILE);
            self.log.commit(changes, [entry]).await?;
        }
        let number = match lost.reason.as_str() {
            NEW_MOBILE => "Its old number is taken away; `muhar kyc recover` sets the new one",
            SAME_MOBILE => "Its number is the same",
            _ => {
                "The entry does not say whether its number changed, and CODES STILL GO TO THE OLD ONE"
            }
        };
        Ok(Some(format!(
            "Details are out of date, and their change must be approved again: {username}. {number}"
        )))
    }
}
