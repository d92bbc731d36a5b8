//! An application, with the checks that eSign 3.3, 4.2 gives to an officer.

use std::sync::Arc;

use askama::Template;
use axum::extract::{Path, Request, State};
use axum::http::StatusCode;
use axum::response::{IntoResponse, Redirect};
use muhar_audit::Event;
use muhar_esign::{Form, KycData};
use muhar_protocol::Digest;

use super::login::LoggedIn;
use super::pages::{Console, Page, Rejection, not_found, notice, show};
use crate::flows::step::{StepError, problem};
use crate::records::account::Account;
use crate::records::application::{Application, Decision, Stage};
use crate::records::evidence::{File, Role};
use crate::records::sealed_records::Stored;
use crate::rules::fields::{self, require};
use crate::rules::kind::Kind;

#[derive(Template)]
#[template(path = "application.html")]
struct ApplicationPage<'a> {
    login: &'a LoggedIn,
    application: &'a Stored<Application>,
    /// Each label and value, and for a change the value that it replaces.
    facts: Vec<(&'static str, String, Option<String>)>,
    /// For a change: the application that the present details came from.
    earlier: Option<Digest>,
    form: &'a Form,
    error: &'a str,
}

pub(super) async fn application(
    State(console): State<Arc<Console>>,
    login: LoggedIn,
    Path(id): Path<Digest>,
) -> Page {
    present(&console, &login, id, &Form::default(), "").await
}

pub(super) async fn decide(
    State(console): State<Arc<Console>>,
    login: LoggedIn,
    Path(id): Path<Digest>,
    request: Request,
) -> Page {
    let (form, application) = (login.form(request).await?, submitted(&console, id).await?);
    if application.stage != Stage::Waiting {
        return Err(notice(
            StatusCode::CONFLICT,
            "This application does not wait for a decision. Another officer may have made it.",
        ));
    }
    match carry_out(&console, &login, application, &form).await {
        Ok(()) => Ok(Redirect::to("/").into_response()),
        Err(StepError::Problem(flaw)) => present(&console, &login, id, &form, flaw.rule).await,
        Err(StepError::Refused(refusal)) => Err(refusal.into()),
    }
}

/// A draft is its applicant's own affair.
pub(super) async fn submitted(
    console: &Console,
    id: Digest,
) -> Result<Stored<Application>, Rejection> {
    let found = console.records.get::<Application>(id).await?;
    let drafts = [Stage::Begun, Stage::Confirmed, Stage::Described];
    let found = found.filter(|found| !drafts.contains(&found.stage));
    found.ok_or_else(not_found)
}

async fn carry_out(
    console: &Console,
    login: &LoggedIn,
    mut application: Stored<Application>,
    form: &Form,
) -> Result<(), StepError> {
    let (decisions, entry) = (
        &console.decisions,
        login.session.entry(Event::ApplicationApproved),
    );
    let text = |name| form.text(&[name]).unwrap_or_default();
    let is_ticked = |check: &(_, _)| form.text(&[check.0]).is_some();
    let rule = "A reason has at most 200 characters.";
    let reason = fields::optional_line(text("reason"), 200, "", rule)?;
    let decision = Decision {
        time: entry.time,
        officer: Some((login.session.name.clone(), login.session.full_name.clone())),
        reason,
    };
    match text("verdict") {
        "reject" if decision.reason.is_empty() => {
            problem("", "Give the reason. It is sent to the applicant.")
        }
        "reject" => Ok(decisions.reject(application, decision, entry).await?),
        "approve" if application.checks().iter().all(is_ticked) => {
            if application.kind == Kind::Employee {
                let serial = text("serial").replace([':', ' '], "").to_lowercase();
                let is_hex = serial.bytes().all(|byte| byte.is_ascii_hexdigit());
                require(
                    is_hex && (1..=40).contains(&serial.len()),
                    "",
                    "Give the serial number of the signatory's certificate, in hex.",
                )?;
                let organisation = application.data.organisation.get_or_insert_default();
                organisation.signatory_certificate = serial;
            }
            decisions
                .approve(application, decision, entry, Vec::new())
                .await
        }
        _ => problem("", "To approve, make each check and tick it."),
    }
}

async fn present(
    console: &Console,
    login: &LoggedIn,
    id: Digest,
    form: &Form,
    error: &str,
) -> Page {
    let application = submitted(console, id).await?;
    let entry = application.note(login.session.entry(Event::ApplicationViewed));
    console.log.record(entry).await?;
    let found = console
        .records
        .get::<Account>(&application.username)
        .await?;
    let account = found.filter(|_| application.is_change && application.decision.is_none());
    let earlier = account.as_ref().and_then(|account| account.origin);
    let old = account.map(|account| facts(&account.data));
    let mut all = Vec::new();
    for (place, (label, value)) in facts(&application.data).into_iter().enumerate() {
        let was = old.as_ref().map(|old| old[place].1.clone());
        let was = was.filter(|was| *was != value);
        all.push((label, value, was));
    }
    let address = application.organisation_address.clone();
    all.push(("Organisation's address", address, None));
    let member_id = application.member_id.clone();
    all.push(("ID in the organisation", member_id, None));
    if let Some((username, id)) = &application.endorser {
        all.push(("Signatory's account", format!("{username} ({id})"), None));
    }
    all.retain(|(_, value, was)| !value.is_empty() || was.is_some());
    let status = match error {
        "" => StatusCode::OK,
        _ => StatusCode::BAD_REQUEST,
    };
    let page = ApplicationPage {
        login,
        application: &application,
        facts: all,
        earlier,
        form,
        error,
    };
    Ok(show(status, &page))
}

fn facts(data: &KycData) -> Vec<(&'static str, String)> {
    let organisation = data.organisation.clone().unwrap_or_default();
    let bank = data.bank.clone().unwrap_or_default();
    [
        ("Name", &data.name),
        ("Mobile", &data.mobile),
        ("Email", &data.email),
        ("Address", &data.address),
        ("State", &data.state),
        ("Postal code", &data.postal_code),
        ("Country", &data.country),
        ("Date of birth", &data.date_of_birth),
        ("Gender", &data.gender),
        ("PAN", &data.pan),
        ("Aadhaar ends in", &data.aadhaar_last_four),
        ("Bank", &bank.name),
        ("Organisation", &organisation.name),
        ("Unit", &organisation.unit),
        ("Organisation's ID", &organisation.id),
        ("Signatory", &organisation.signatory_name),
    ]
    .map(|(label, value)| (label, value.clone()))
    .into()
}

impl ApplicationPage<'_> {
    fn typed(&self, field: &str) -> &str {
        self.form.text(&[field]).unwrap_or_default()
    }

    fn is_ticked(&self, field: &str) -> bool {
        !self.typed(field).is_empty()
    }
}

impl Application {
    /// Each one's field in the form, and its words.
    fn checks(&self) -> Vec<(&'static str, &'static str)> {
        let (is_typed, wanted) = (self.kind.is_typed(), self.wanted());
        [
            (self.kind != Kind::Bank, "face", "The person in the video is the one in the photograph, and asks for this account."),
            (is_typed, "identity", "The name, the photograph and any PAN, Aadhaar number or ID match the identity documents, whose originals are in the video."),
            (is_typed, "address", "The address matches its proof, whose original is in the video."),
            (wanted.contains(&Role::Existence), "existence", "The organisation's name and address match its proof, shown in the video or confirmed with GST."),
            (self.kind == Kind::Signatory, "authority", "The authorisation matches its original in the video, and I have made the secondary verification."),
            (self.kind == Kind::Employee, "endorsement", "The signatory who endorsed this still acts for the organisation."),
            (self.is_change, "holder", "This is the same person as the account's holder."),
        ].into_iter().filter_map(|(applies, field, words)| applies.then_some((field, words))).collect()
    }

    pub(super) fn standing(&self) -> &'static str {
        match self.stage {
            Stage::Approved => "Approved",
            Stage::Rejected => "Rejected",
            Stage::Endorsing => "With the signatory",
            _ => "Waiting",
        }
    }
}

impl File {
    fn title(&self) -> &'static str {
        match self.role {
            Role::Photo => "Photograph",
            Role::Video => "Video",
            Role::Identity => "Identity document",
            Role::Residence => "Proof of address",
            Role::Existence => "Proof of the organisation",
            Role::Authority => "Authorisation",
            Role::Source => "Signed XML (its signature is verified)",
            Role::PanCheck => "PAN check (passed)",
        }
    }
}
