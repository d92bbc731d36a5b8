//! An applicant's steps: begin, confirm the codes, give the details, upload the files, submit.

use jiff::{SignedDuration, Timestamp};
use muhar_audit::{Call, Entry, Event};
use muhar_database::Statement;
use muhar_esign::{KycData, SignerId};
use muhar_protocol::api::Code;
use muhar_protocol::{Errand, Factor, Otp};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::describing::Details;
use crate::flows::step::{Outcome, SESSION_OVER, START_AGAIN, StepError, problem};
use crate::records::application::{Application, Decision, Stage, WAITING};
use crate::records::bank_kyc::ReceivedKyc;
use crate::records::codes::{Quota, Sent};
use crate::records::evidence::{Evidence, Role};
use crate::records::identifiers::claim;
use crate::records::sealed_records::{Record, Stored};
use crate::records::session::Session;
use crate::rules::fields;
use crate::rules::fields::{need, require};
use crate::rules::kind::Kind;
use crate::rules::typed_code::Typed;
use crate::setup::service::Kyc;

const DAY: SignedDuration = SignedDuration::from_hours(24);
const MAX_WRONG_CODES: u32 = 5;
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

/// Codes that went to a number or an address which no account has vouched for.
#[derive(Default, Deserialize, Serialize)]
struct RecipientQuota(Quota);

impl Record for RecipientQuota {
    const KIND: &str = "ration";

    fn expires(&self) -> Timestamp {
        self.0.ends(DAY)
    }
}

impl Kyc {
    pub(crate) async fn apply(&self, call: &Call, errand: &Errand, step: Step) -> Outcome {
        let at = async |stages: &[Stage]| {
            let found = self
                .records
                .get::<Application>(errand.secret.binding())
                .await?;
            Ok::<_, StepError>(need(
                found.filter(|found| stages.contains(&found.stage)),
                "session",
                START_AGAIN,
            )?)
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
                        need(found, "session", SESSION_OVER)?
                            .1
                            .into_value()
                            .verifier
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
                self.begin(call, Stored::new(errand.secret.binding(), application))
                    .await
            }
            Step::Confirm { codes } => self.confirm(call, at(&[Stage::Begun]).await?, &codes).await,
            Step::Describe(details) => {
                self.describe_applicant(
                    call,
                    at(&[Stage::Confirmed, Stage::Described]).await?,
                    errand,
                    *details,
                )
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
                require(
                    application.wanted().contains(&role),
                    "",
                    "This application takes no such file.",
                )?;
                let expires = application.expires();
                let part = application
                    .evidence
                    .upload(role, offset, &errand.file, expires)?;
                self.node
                    .store()
                    .commit([self.records.save(&mut application).await?, part])
                    .await?;
                Ok(Value::Null)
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
                self.node
                    .store()
                    .commit([self.records.save(&mut application).await?, discarded])
                    .await?;
                Ok(Value::Null)
            }
            Step::Submit {} => self.submit(call, at(&[Stage::Described]).await?).await,
        }
    }

    /// One a minute and ten a day.
    pub(crate) async fn quota(
        &self,
        recipient: &str,
        now: Timestamp,
    ) -> Result<Statement, StepError> {
        let mut quota = self
            .records
            .get_or_default::<RecipientQuota>(
                self.identifiers.tag("ration", recipient.to_lowercase()),
            )
            .await?;
        require(
            quota.0.take(DAY, now),
            "",
            "A code can be sent once a minute, and ten times a day. Please wait, and try again.",
        )?;
        Ok(self.records.save(&mut quota).await?)
    }

    async fn begin(&self, call: &Call, mut application: Stored<Application>) -> Outcome {
        let has_email = !application.email.is_empty();
        if !self.sources.kinds.contains(&application.kind)
            || (has_email && !self.offer.factors.contains(&Factor::Email))
        {
            return Err(Code::NotOffered
                .because("that kind of application is not set up")
                .into());
        }
        if application.mobile.starts_with('+') && application.kind != Kind::Foreign {
            return problem(
                "mobile",
                "This kind of account needs an Indian mobile number.",
            );
        }
        let ways = [
            (Factor::Sms, application.mobile.clone()),
            (Factor::Email, application.email.clone()),
        ];
        let (mut changes, mut entries) = (
            Vec::new(),
            vec![
                application
                    .note(call.entry(Event::ApplicationBegun))
                    .reason(application.kind.as_str()),
            ],
        );
        for (by, recipient) in &ways[..1 + usize::from(has_email)] {
            changes.push(self.quota(recipient, call.now).await?);
            entries.push(
                application
                    .note(call.entry(Event::CodeSent))
                    .factor(*by)
                    .reason("application"),
            );
            application.codes.push(Sent::new(call.now));
        }
        changes.push(self.records.save(&mut application).await?);
        self.node.log.commit(changes, entries.clone()).await?;

        let send = async |place: usize| match application.codes.get(place) {
            Some(sent) => {
                self.deliver(
                    entries[1 + place].clone(),
                    ways[place].0,
                    &ways[place].1,
                    sent,
                    "apply for an eKYC account",
                )
                .await
            }
            None => Ok(()),
        };
        match tokio::join!(send(0), send(1)) {
            (Err(_), _) => problem(
                "mobile",
                "The SMS could not be sent. Check the number, or try again in a minute.",
            ),
            (_, Err(_)) => problem(
                "email",
                "The email could not be sent. Check the address, or try again shortly.",
            ),
            _ => Ok(Value::Null),
        }
    }

    async fn confirm(
        &self,
        call: &Call,
        mut application: Stored<Application>,
        typed: &[Otp],
    ) -> Outcome {
        require(application.tries < MAX_WRONG_CODES, "session", START_AGAIN)?;
        let entry = application.note(call.entry(Event::ApplicationConfirmed));
        let is_right = |(sent, typed): (&Sent, &Otp)| sent.accepts(&Typed::plain(typed), call.now);
        if application
            .codes
            .iter()
            .zip(typed)
            .filter(|&pair| is_right(pair))
            .count()
            < application.codes.len()
        {
            application.tries += 1;
            self.node
                .log
                .commit(
                    [self.records.save(&mut application).await?],
                    [entry.refused(Code::NotAuthenticated)],
                )
                .await?;
            return problem("code", "That code is not right.");
        }
        (application.stage, application.tries, application.codes) =
            (Stage::Confirmed, 0, Vec::new());
        self.node
            .log
            .commit([self.records.save(&mut application).await?], [entry])
            .await?;
        Ok(Value::Null)
    }

    async fn submit(&self, call: &Call, mut application: Stored<Application>) -> Outcome {
        if let Some(missing) = application
            .wanted()
            .into_iter()
            .find(|&role| application.evidence.find(role).is_none())
        {
            return problem(missing.field(), "This file is needed.");
        }
        self.check_free(&application).await?;
        let account = self.holder_of(&application).await?;
        let entry = application.note(call.entry(Event::ApplicationSubmitted));
        let reference = application.reference().to_owned();
        // The bank has checked the person, and the code has shown that this is that person's phone.
        if application.kind == Kind::Bank && !application.is_change {
            let received = ReceivedKyc::find(&self.records, &self.identifiers, &application.mobile)
                .await?
                .filter(|received| received.data.bank == application.data.bank);
            let mut received = need(received, "session", START_AGAIN)?;
            let decision = Decision::without_officer(call.now, "");
            self.approve(
                application,
                decision,
                Entry {
                    account: None,
                    ..entry
                },
                vec![received.evidence.empty(), received.delete()],
            )
            .await?;
            return Ok(json!({ "stage": Stage::Approved, "reference": reference }));
        }
        if self.records.count(WAITING).await? >= MAX_WAITING {
            return problem(
                "",
                "Too many applications are waiting. Please try again later.",
            );
        }
        application.stage = if application.kind == Kind::Employee {
            Stage::Endorsing
        } else {
            Stage::Waiting
        };
        let mut changes = vec![
            self.records.save(&mut application).await?,
            application.evidence.keep_until(application.expires()),
        ];
        changes.extend(
            application
                .reserved(&self.identifiers)
                .map(|tag| claim(tag, &application.id, application.expires())),
        );
        self.node.log.commit(changes, [entry]).await?;
        if let Some(account) = account {
            let news = format!(
                "a change to your eKYC account {} has been asked for. If you did not ask, change your KYC PIN now.",
                account.id
            );
            self.messenger.notify(&account.data.mobile, &news).await;
        }
        Ok(json!({ "stage": application.stage, "reference": reference }))
    }

    /// Only someone who has confirmed a mobile number learns that a username is taken.
    pub(crate) async fn check_free(&self, application: &Application) -> Result<(), StepError> {
        let (identifiers, name) = (&self.identifiers, application.username.as_str());
        let [by_name, by_mobile] = application.reserved(identifiers);
        match application.is_change {
            _ if identifiers.owner(by_mobile).await?.is_some() => problem(
                "",
                "An earlier application with this mobile number is still waiting for its decision.",
            ),
            true if identifiers.owner(by_name).await?.is_some() => problem(
                "",
                "An earlier change to this account is still waiting for its decision.",
            ),
            // It would answer to requests that name the number's holder.
            false if SignerId::is_number_like(&application.username) => problem(
                "username",
                "A username must not look like a mobile, PAN or Aadhaar number. Choose another.",
            ),
            false
                if identifiers.is_username_taken(name).await?
                    || identifiers
                        .owner(identifiers.lost_username(name))
                        .await?
                        .is_some() =>
            {
                problem("username", "That username is taken. Choose another.")
            }
            _ => Ok(()),
        }
    }
}
