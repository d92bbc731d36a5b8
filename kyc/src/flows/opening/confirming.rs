//! Shows, by a code to each, that an applicant has the number and the address that they gave.

use std::sync::Arc;

use muhar_audit::{Call, Event};
use muhar_audit_writer::Log;
use muhar_protocol::api::Code;
use muhar_protocol::{Factor, Otp};
use serde_json::Value;

use super::sources::Sources;
use crate::flows::codes::CodeSender;
use crate::flows::step::{EMAIL_NOT_SENT, Outcome, START_AGAIN, problem};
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
            let refusal = Code::NotOffered.because("that kind of application is not set up");
            return Err(refusal.into());
        }
        if application.mobile.starts_with('+') && application.kind != Kind::Foreign {
            return problem(
                "mobile",
                "This kind of account needs an Indian mobile number. Start again with one, or choose another kind.",
            );
        }
        let ways = [
            (Factor::Sms, application.mobile.clone()),
            (Factor::Email, application.email.clone()),
        ];
        let begun = application.note(call.entry(Event::ApplicationBegun));
        let (mut changes, mut entries) =
            (Vec::new(), vec![begun.reason(application.kind.as_str())]);
        for (by, recipient) in &ways[..1 + usize::from(has_email)] {
            changes.push(self.codes.take_quota(recipient, call.now).await?);
            let entry = application.note(call.entry(Event::CodeSent));
            entries.push(entry.factor(*by).reason("application"));
            application.codes.push(Sent::new(call.now));
        }
        changes.push(self.records.save(&mut application).await?);
        self.log.commit(changes, entries.clone()).await?;

        let send = async |place: usize| match application.codes.get(place) {
            Some(sent) => {
                let (entry, (by, to)) = (entries[1 + place].clone(), &ways[place]);
                let purpose = "apply for an eKYC account";
                self.codes.deliver(entry, *by, to, sent, purpose).await
            }
            None => Ok(()),
        };
        match tokio::join!(send(0), send(1)) {
            (Err(_), _) => problem(
                "mobile",
                "The SMS could not be sent. Check the number, or try again in a minute.",
            ),
            (_, Err(_)) => problem("email", EMAIL_NOT_SENT),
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
        let pairs = application.codes.iter().zip(typed);
        if pairs.filter(|&pair| is_right(pair)).count() < application.codes.len() {
            application.tries += 1;
            let saved = self.records.save(&mut application).await?;
            let entry = entry.refused(Code::NotAuthenticated);
            self.log.commit([saved], [entry]).await?;
            return problem(
                "code",
                "That code is not right. Check it, and type it again.",
            );
        }
        (application.stage, application.tries, application.codes) =
            (Stage::Confirmed, 0, Vec::new());
        let saved = self.records.save(&mut application).await?;
        self.log.commit([saved], [entry]).await?;
        Ok(Value::Null)
    }
}
