//! An application for an account, or for a change to one's KYC data.

use jiff::{SignedDuration, Timestamp};
use muhar_audit::Entry;
use muhar_database::Statement;
use muhar_esign::KycData;
use muhar_protocol::api::Refusal;
use muhar_protocol::{Digest, OfficerName, PinHash, Username, Verifier};
use serde::{Deserialize, Serialize};

use super::account::Account;
use super::codes::{self, Sent};
use super::evidence::{Evidence, Role};
use super::identifiers::{Identifiers, release};
use super::sealed_records::{NEVER, Record, SealedRecords, Stored};
use crate::rules::kind::Kind;

pub(crate) const WAITING: &str = "waiting";
pub(crate) const DECIDED: &str = "decided";
const DRAFT_LIFETIME: SignedDuration = SignedDuration::from_hours(6);
const ENDORSED_WITHIN: SignedDuration = SignedDuration::from_hours(24 * 30);

#[derive(Clone, Copy, Deserialize, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Stage {
    Begun,
    /// The codes that were sent have come back.
    Confirmed,
    /// The details have passed every check that needs no officer.
    Described,
    /// It waits for the organisation's signatory.
    Endorsing,
    Waiting,
    Approved,
    Rejected,
}

/// Its id is the binding of the applicant's secret.
#[derive(Deserialize, Serialize)]
pub(crate) struct Application {
    pub(crate) kind: Kind,
    pub(crate) stage: Stage,
    pub(crate) begun: Timestamp,
    /// Those that were sent, and are wanted back: by SMS, and by email if there is an address.
    pub(crate) codes: Vec<Sent>,
    /// In the present stage.
    pub(crate) tries: u32,
    pub(crate) mobile: String,
    pub(crate) email: String,
    pub(crate) username: Username,
    pub(crate) is_change: bool,
    /// For a change: the account's when it was begun. A new PIN voids the change.
    pub(crate) holder: Option<Verifier>,
    pub(crate) pin: Option<(Verifier, PinHash)>,
    pub(crate) data: KycData,
    pub(crate) organisation_address: String,
    /// The person's own id within the organisation.
    pub(crate) member_id: String,
    /// The username and `ORGSIGID` of the signatory who endorsed it.
    pub(crate) endorser: Option<(Username, String)>,
    #[serde(rename = "locker")]
    pub(crate) evidence: Evidence,
    /// The client's number for the last part that it uploaded, which it may safely send again.
    pub(crate) last_upload: Option<u32>,
    pub(crate) decision: Option<Decision>,
}

#[derive(Deserialize, Serialize)]
pub(crate) struct Decision {
    pub(crate) time: Timestamp,
    /// Absent where a bank's word, a signatory's refusal or a new PIN decided it.
    pub(crate) officer: Option<(OfficerName, String)>,
    pub(crate) reason: String,
}

/// Kept under its `ORGID`.
#[derive(Deserialize, Serialize)]
pub(crate) struct Organisation {
    pub(crate) name: String,
    pub(crate) address: String,
    pub(crate) origin: Digest,
}

impl Record for Organisation {
    const KIND: &str = "organisation";
}

impl Record for Application {
    const KIND: &str = "application";

    fn expires(&self) -> Timestamp {
        match self.stage {
            Stage::Begun => self.begun + codes::LIFETIME,
            Stage::Confirmed | Stage::Described => self.begun + DRAFT_LIFETIME,
            Stage::Endorsing => self.begun + ENDORSED_WITHIN,
            _ => NEVER,
        }
    }

    fn list(&self) -> String {
        match self.stage {
            Stage::Endorsing => endorsing(self.organisation_id()),
            Stage::Waiting => WAITING.into(),
            Stage::Approved | Stage::Rejected => DECIDED.into(),
            _ => String::new(),
        }
    }
}

impl Application {
    /// The files that the applicant must upload.
    pub(crate) fn wanted(&self) -> Vec<Role> {
        let personal = [Role::Photo, Role::Video, Role::Identity, Role::Residence];
        let is_new_organisation =
            self.data.organisation.is_some() && self.organisation_id().is_empty();
        match self.kind {
            Kind::Aadhaar => vec![Role::Video],
            Kind::Bank => Vec::new(),
            _ => personal
                .into_iter()
                .chain(is_new_organisation.then_some(Role::Existence))
                .chain((self.kind == Kind::Signatory).then_some(Role::Authority))
                .collect(),
        }
    }

    /// A username and a mobile number can each have one application that waits.
    pub(crate) fn reserved(&self, identifiers: &Identifiers) -> [Digest; 2] {
        let by_name = identifiers.tag("username", self.username.as_str());
        [by_name, identifiers.tag("applicant", &self.mobile)]
    }

    /// Empty if there is no organisation, or it has no id yet.
    pub(crate) fn organisation_id(&self) -> &str {
        let organisation = self.data.organisation.as_ref();
        organisation.map_or("", |organisation| &organisation.id)
    }
}

impl Decision {
    pub(crate) fn without_officer(time: Timestamp, reason: &str) -> Self {
        Self {
            time,
            officer: None,
            reason: reason.into(),
        }
    }
}

impl Stored<Application> {
    /// The username is named once it is an account's.
    pub(crate) fn note(&self, mut entry: Entry) -> Entry {
        entry.application = self.id.parse().ok();
        entry.account =
            (self.is_change || self.stage == Stage::Approved).then(|| self.username.clone());
        entry
    }

    /// Records the decision, keeps the evidence for good, and frees the username and the number.
    pub(crate) async fn close(
        &mut self,
        records: &SealedRecords,
        identifiers: &Identifiers,
        stage: Stage,
        decision: Decision,
    ) -> Result<Vec<Statement>, Refusal> {
        (self.stage, self.decision) = (stage, Some(decision));
        (self.pin, self.holder) = (None, None);
        let mut changes = vec![records.save(self).await?, self.evidence.keep_until(NEVER)];
        changes.extend(self.reserved(identifiers).map(|tag| release(tag, &self.id)));
        Ok(changes)
    }

    /// Short enough to read out.
    pub(crate) fn reference(&self) -> &str {
        self.id.get(..12).unwrap_or_default()
    }
}

/// The list of those that wait for this account, if it is an organisation's signatory.
pub(crate) fn endorsement_list(account: &Account) -> Option<String> {
    account.signatory_id.as_ref()?;
    Some(endorsing(&account.data.organisation.as_ref()?.id))
}

fn endorsing(organisation: &str) -> String {
    format!("endorsing {organisation}")
}
