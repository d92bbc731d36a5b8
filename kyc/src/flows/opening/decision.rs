//! Endorses, approves and rejects applications. Only here does one become an account, or change one.

use std::sync::Arc;

use muhar_audit::{Call, Entry, Event};
use muhar_audit_writer::Log;
use muhar_database::Statement;
use muhar_protocol::api::Refusal;
use muhar_protocol::{Digest, Username};

use super::eligibility::{check_unique, holder_of};
use crate::flows::step::StepError;
use crate::gateways::messenger::Messenger;
use crate::records::account::Account;
use crate::records::application::{Application, Decision, Organisation, Stage, endorsement_list};
use crate::records::codes::Codes;
use crate::records::identifiers::{Identifiers, claim, release};
use crate::records::sealed_records::{NEVER, Record, SealedRecords, Stored, forget};
use crate::rules::fields::need;
use crate::rules::kind::Kind;

pub(crate) const NEW_MOBILE: &str = "new mobile number";
pub(crate) const SAME_MOBILE: &str = "same mobile number";

pub(crate) struct Decisions {
    pub(crate) log: Log,
    pub(crate) records: SealedRecords,
    pub(crate) identifiers: Identifiers,
    pub(crate) messenger: Arc<Messenger>,
}

impl Decisions {
    /// `entry` gives the actor and the time, and `changes` go in the same commit.
    pub(crate) async fn approve(
        &self,
        mut application: Stored<Application>,
        decision: Decision,
        entry: Entry,
        mut changes: Vec<Statement>,
    ) -> Result<(), StepError> {
        let username = application.username.clone();
        let (name, origin) = (username.as_str(), application.id.parse());
        let origin = origin.map_err(|_| Refusal::from(muhar_hsm::Error::Tampered))?;
        check_unique(&self.identifiers, &application).await?;
        let holder = holder_of(&self.records, &application).await?;
        let mut account = holder.unwrap_or_else(|| Stored::new(name, Account::default()));
        if let Some((verifier, hash)) = application.pin.take() {
            (account.verifier, account.pin_hash) = (Some(verifier), Some(hash));
        }
        let address = application.organisation_address.clone();
        if let Some(organisation) = &mut application.data.organisation
            && organisation.id.is_empty()
        {
            organisation.id = new_id("ORG");
            let record = Organisation {
                name: organisation.name.clone(),
                address,
                origin,
            };
            changes.push(self.records.insert(&organisation.id, record).await?);
        }
        changes.extend(self.identifiers.release_personal(name, &account.data));
        changes.extend(self.identifiers.claim_personal(name, &application.data));
        let old = std::mem::replace(&mut account.data, application.data.clone());
        account.origin = Some(origin);
        changes.extend((old.mobile != account.data.mobile).then(|| forget::<Codes>(name)));
        account.signatory_id = (application.kind == Kind::Signatory)
            .then(|| account.signatory_id.take().unwrap_or_else(|| new_id("SIG")));
        changes.push(self.records.save(&mut account).await?);

        let closing =
            application.close(&self.records, &self.identifiers, Stage::Approved, decision);
        changes.extend(closing.await?);
        let (event, news) = match application.is_change {
            true => (
                Event::AccountChanged,
                format!("the details of your eKYC account {name} have been changed."),
            ),
            false => (
                Event::AccountAdded,
                format!("your eKYC account {name} is open."),
            ),
        };
        // A catch-up must know whether codes may still go to the old number.
        let is_new_mobile = application.is_change && old.mobile != application.mobile;
        let reason = match is_new_mobile {
            true => Some(NEW_MOBILE),
            false => application.is_change.then_some(SAME_MOBILE),
        };
        let entries = [Event::ApplicationApproved, event].map(|event| {
            application.note(Entry {
                event,
                reason: reason.or(entry.reason),
                ..entry.clone()
            })
        });
        self.log.commit(changes, entries).await?;
        let former = async {
            if is_new_mobile {
                self.messenger.notify(&old.mobile, &news).await;
            }
        };
        tokio::join!(self.messenger.notify(&application.mobile, &news), former);
        Ok(())
    }

    /// A signatory's word on an employee's application. An endorsed one then waits for an officer.
    pub(crate) async fn endorse(
        &self,
        call: &Call,
        (username, account): (&Username, &Account),
        id: Digest,
        is_endorsed: bool,
    ) -> Result<(), StepError> {
        let mut entry = call.entry(Event::ApplicationEndorsed);
        let found = self.records.get::<Application>(id).await?.filter(|found| {
            Some(found.list()) == endorsement_list(account) && found.username != *username
        });
        let mut application = need(
            found,
            "",
            "That application no longer waits for you. Reload the page.",
        )?;
        entry.actor = format!("signatory:{username}");
        application.endorser = Some(username.clone()).zip(account.signatory_id.clone());
        if !is_endorsed {
            let decision = Decision::without_officer(
                entry.time,
                "Your organisation's signatory declined it. Ask them why.",
            );
            return Ok(self.reject(application, decision, entry).await?);
        }
        application.stage = Stage::Waiting;
        let organisation = application.data.organisation.get_or_insert_default();
        organisation.signatory_name = account.data.name.clone();
        let saved = self.records.save(&mut application).await?;
        let mut changes = vec![saved, application.evidence.keep_until(NEVER)];
        for tag in application.reserved(&self.identifiers) {
            changes.push(release(tag, &application.id));
            changes.push(claim(tag, &application.id, NEVER));
        }
        Ok(self.log.commit(changes, [application.note(entry)]).await?)
    }

    /// The reason may speak of the person, so it stays in the sealed record and out of the log.
    pub(crate) async fn reject(
        &self,
        mut application: Stored<Application>,
        decision: Decision,
        entry: Entry,
    ) -> Result<(), Refusal> {
        let (reference, reason) = (application.reference(), &decision.reason);
        let news = format!("your eKYC application {reference} was not approved. {reason}");
        let changes = application
            .close(&self.records, &self.identifiers, Stage::Rejected, decision)
            .await?;
        let event = Event::ApplicationRejected;
        let entry = application.note(Entry { event, ..entry });
        self.log.commit(changes, [entry]).await?;
        self.messenger.notify(&application.mobile, &news).await;
        Ok(())
    }
}

/// Rejects the change that waits for an account whose PIN is replaced, since a thief may have asked.
pub(crate) async fn void_change(
    records: &SealedRecords,
    identifiers: &Identifiers,
    username: &Username,
    entry: &Entry,
) -> Result<(Vec<Statement>, Option<Entry>), Refusal> {
    let waiting = match identifiers.owner_of("username", username.as_str()).await? {
        Some(id) => records.get::<Application>(&id).await?,
        None => None,
    };
    let Some(mut application) = waiting.filter(|application| application.is_change) else {
        return Ok(Default::default());
    };
    let reason = "The account has had a new PIN, or has been closed. Please contact your certifying authority.";
    let decision = Decision::without_officer(entry.time, reason);
    let changes = application
        .close(records, identifiers, Stage::Rejected, decision)
        .await?;
    let mut entry = entry.clone();
    entry.event = Event::ApplicationRejected;
    Ok((changes, Some(application.note(entry))))
}

fn new_id(prefix: &str) -> String {
    format!("{prefix}-{}", hex::encode_upper(muhar_pki::random::<6>()))
}
