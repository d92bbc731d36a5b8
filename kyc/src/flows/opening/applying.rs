//! An applicant's steps: begin, confirm the codes, give the details, upload the files, submit.

use std::sync::Arc;

use muhar_audit::{Call, Event};
use muhar_audit_writer::Log;
use muhar_database::Statement;
use muhar_esign::KycData;
use muhar_protocol::{Errand, Otp};
use serde::Deserialize;
use serde_json::{Value, json};

use super::confirming::Confirming;
use super::decision::Decisions;
use super::describing::{Describing, Details};
use super::eligibility::{check_free, holder_of};
use crate::flows::step::{Outcome, SESSION_OVER, START_AGAIN, StepError, problem};
use crate::gateways::messenger::Messenger;
use crate::records::application::{Application, Decision, Stage, WAITING};
use crate::records::bank_kyc::ReceivedKyc;
use crate::records::evidence::{Evidence, Role};
use crate::records::identifiers::{Identifiers, claim};
use crate::records::sealed_records::{Record, SealedRecords, Stored};
use crate::records::session::Session;
use crate::rules::fields::{self, need, require};
use crate::rules::kind::Kind;

const MAX_WAITING: i64 = 100_000;

#[derive(Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Step {
    Begin {
        kind: Kind,
        mobile: String,
        #[serde(default)]
        email: String,
        /// The secret of a login that may change its account. The username is that account's.
        change: Option<muhar_protocol::BindingSecret>,
    },
    Confirm {
        codes: Vec<Otp>,
    },
    Describe(Box<Details>),
    /// Discards what has been uploaded, so that an interrupted client can start its files again.
    Discard {},
    Upload {
        role: Role,
        offset: usize,
        serial: Option<u32>,
    },
    Submit {},
}

pub(crate) struct Applying {
    pub(crate) log: Log,
    pub(crate) records: SealedRecords,
    pub(crate) identifiers: Identifiers,
    pub(crate) messenger: Arc<Messenger>,
    pub(crate) confirming: Confirming,
    pub(crate) describing: Describing,
    pub(crate) decisions: Arc<Decisions>,
}

impl Applying {
    pub(crate) async fn apply(&self, call: &Call, errand: &Errand, step: Step) -> Outcome {
        let id = errand.secret.binding();
        let at = async |stages: &[Stage]| {
            let found = self.records.get::<Application>(id).await?;
            let found = found.filter(|found| stages.contains(&found.stage));
            Ok::<_, StepError>(need(found, "session", START_AGAIN)?)
        };
        match step {
            Step::Begin {
                kind,
                mobile,
                email,
                change,
            } => {
                let holder = match &change {
                    Some(secret) => {
                        let found = Session::find(&self.records, secret, &errand.username).await?;
                        let (_, account) = need(found, "session", SESSION_OVER)?;
                        account.into_value().verifier
                    }
                    None => None,
                };
                let application = Application {
                    kind,
                    stage: Stage::Begun,
                    begun: call.now,
                    codes: Vec::new(),
                    tries: 0,
                    mobile: fields::mobile(&mobile)?,
                    email: fields::optional(&email, fields::email)?,
                    username: errand.username.clone(),
                    is_change: change.is_some(),
                    holder,
                    last_upload: None,
                    pin: None,
                    data: KycData::default(),
                    organisation_address: String::new(),
                    member_id: String::new(),
                    endorser: None,
                    evidence: Evidence::new(),
                    decision: None,
                };
                let application = Stored::new(id, application);
                self.confirming.begin(call, application).await
            }
            Step::Confirm { codes } => {
                let application = at(&[Stage::Begun]).await?;
                self.confirming.confirm(call, application, &codes).await
            }
            Step::Describe(details) => {
                let draft = at(&[Stage::Confirmed, Stage::Described]).await?;
                self.describing
                    .describe(call, draft, errand, *details)
                    .await
            }
            Step::Upload {
                role,
                offset,
                serial,
            } => {
                let mut application = at(&[Stage::Described]).await?;
                if serial.is_some()
                    && std::mem::replace(&mut application.last_upload, serial) == serial
                {
                    return Ok(Value::Null);
                }
                let is_wanted = application.wanted().contains(&role);
                require(
                    is_wanted,
                    "",
                    "This application takes no such file. Reload the page.",
                )?;
                let (expires, evidence) = (application.expires(), &mut application.evidence);
                let part = evidence.upload(role, offset, &errand.file, expires)?;
                self.save_files(application, part).await
            }
            // The answer to an earlier submission was lost.
            Step::Discard {} | Step::Submit {}
                if let Ok(sent) =
                    at(&[Stage::Endorsing, Stage::Waiting, Stage::Approved]).await =>
            {
                Ok(json!({ "stage": sent.stage, "reference": sent.reference() }))
            }
            Step::Discard {} => {
                let mut application = at(&[Stage::Described]).await?;
                application.last_upload = None;
                let wanted = application.wanted();
                let discarded = application.evidence.discard(&wanted);
                self.save_files(application, discarded).await
            }
            Step::Submit {} => self.submit(call, at(&[Stage::Described]).await?).await,
        }
    }

    async fn save_files(&self, mut application: Stored<Application>, files: Statement) -> Outcome {
        let saved = self.records.save(&mut application).await?;
        self.log.store().commit([saved, files]).await?;
        Ok(Value::Null)
    }

    async fn submit(&self, call: &Call, mut application: Stored<Application>) -> Outcome {
        let mut wanted = application.wanted().into_iter();
        if let Some(missing) = wanted.find(|&role| application.evidence.find(role).is_none()) {
            return problem(
                missing.field(),
                "This file is needed. Choose it, and try again.",
            );
        }
        check_free(&self.identifiers, &application).await?;
        let account = holder_of(&self.records, &application).await?;
        let mut entry = application.note(call.entry(Event::ApplicationSubmitted));
        let reference = application.reference().to_owned();
        // The bank has checked the person, and the code has shown that this is that person's phone.
        if application.kind == Kind::Bank && !application.is_change {
            let received = ReceivedKyc::find(&self.records, &self.identifiers, &application.mobile)
                .await?
                .filter(|received| received.data.bank == application.data.bank);
            let mut received = need(received, "session", START_AGAIN)?;
            let decision = Decision::without_officer(call.now, "");
            let spent = vec![received.evidence.empty(), received.delete()];
            entry.account = None;
            self.decisions
                .approve(application, decision, entry, spent)
                .await?;
            return Ok(json!({ "stage": Stage::Approved, "reference": reference }));
        }
        if self.records.count(WAITING).await? >= MAX_WAITING {
            return problem(
                "",
                "Too many applications are waiting. Please try again later.",
            );
        }
        application.stage = match application.kind {
            Kind::Employee => Stage::Endorsing,
            _ => Stage::Waiting,
        };
        let (expires, saved) = (
            application.expires(),
            self.records.save(&mut application).await?,
        );
        let mut changes = vec![saved, application.evidence.keep_until(expires)];
        let reserved = application.reserved(&self.identifiers);
        changes.extend(reserved.map(|tag| claim(tag, &application.id, expires)));
        self.log.commit(changes, [entry]).await?;
        if let Some(account) = account {
            let news = format!(
                "a change to your eKYC account {} has been asked for. If you did not ask, change your KYC PIN now.",
                account.id
            );
            self.messenger.notify(&account.data.mobile, &news).await;
        }
        Ok(json!({ "stage": application.stage, "reference": reference }))
    }
}
