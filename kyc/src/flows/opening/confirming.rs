//! Shows, by a code to each, that an applicant has the number and the address that they gave.

use std::sync::Arc;

use muhar_audit::{Call, Event};
use muhar_audit_writer::Log;
use muhar_protocol::api::Code;
use muhar_protocol::{Factor, Otp};
use serde_json::Value;

use super::sources::Sources;
use crate::flows::codes::CodeSender;
use crate::flows::step::{Outcome, START_AGAIN, problem};
use crate::records::application::{Application, Stage};
use crate::records::codes::Sent;
use crate::records::sealed_records::{SealedRecords, Stored};
use crate::rules::fields::require;
use crate::rules::kind::Kind;
use crate::rules::typed_code::Typed;

const MAX_WRONG_CODES: u32 = 5;

pub(crate) struct Confirming {
    pub(crate) log: Log,
    pub(crate) records: SealedRecords,
    pub(crate) codes: Arc<CodeSender>,
    pub(crate) sources: Arc<Sources>,
    pub(crate) offers_email: bool,
}

impl Confirming {
    pub(super) async fn begin(&self, call: &Call, mut application: Stored<Application>) -> Outcome {
        let has_email = !application.email.is_empty();
        if !self.sources.kinds.contains(&application.kind) || (has_email && !self.offers_email) {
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
            changes.push(self.codes.take_quota(recipient, call.now).await?);
            entries.push(
                application
                    .note(call.entry(Event::CodeSent))
                    .factor(*by)
                    .reason("application"),
            );
            application.codes.push(Sent::new(call.now));
        }
        changes.push(self.records.save(&mut application).await?);
        self.log.commit(changes, entries.clone()).await?;

        let send = async |place: usize| match application.codes.get(place) {
            Some(sent) => {
                self.codes
                    .deliver(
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

    pub(super) async fn confirm(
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
            self.log
                .commit(
                    [self.records.save(&mut application).await?],
                    [entry.refused(Code::NotAuthenticated)],
                )
                .await?;
            return problem("code", "That code is not right.");
        }
        (application.stage, application.tries, application.codes) =
            (Stage::Confirmed, 0, Vec::new());
        self.log
            .commit([self.records.save(&mut application).await?], [entry])
            .await?;
        Ok(Value::Null)
    }
}
