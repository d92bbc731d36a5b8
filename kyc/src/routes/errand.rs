//! Sealed requests to open or manage an account, and their sealed answers.

use std::sync::Arc;

use muhar_audit::Call;
use muhar_audit_writer::Log;
use muhar_protocol::api::{Code, ErrandDone, Refusal, RunErrand};
use muhar_protocol::{Blob, Errand};
use serde::Deserialize;
use serde_json::json;
use zeroize::Zeroizing;

use crate::flows::envelopes::{Envelopes, bad_envelope};
use crate::flows::managing::{self, Managing};
use crate::flows::opening::applying::{self, Applying};
use crate::flows::revocation_codes;
use crate::flows::step::StepError;
use crate::flows::upstream::kept_upstream;
use crate::records::sealed_records::SealedRecords;

/// A reply is padded to a multiple of this, so that its length does not tell which one it is.
const REPLY_BLOCK: usize = 512;

#[derive(Deserialize)]
#[serde(rename_all = "lowercase")]
enum Task {
    Apply(applying::Step),
    Manage(managing::Step),
    #[serde(rename = "revocation-code")]
    RevocationCode {},
}

pub(crate) struct Errands {
    pub(crate) log: Log,
    pub(crate) records: SealedRecords,
    pub(crate) envelopes: Arc<Envelopes>,
    pub(crate) applying: Applying,
    pub(crate) managing: Managing,
    pub(crate) is_upstream: bool,
}

impl Errands {
    pub(super) async fn run(&self, call: Call, request: RunErrand) -> Result<ErrandDone, Refusal> {
        let (nonce, _) = self.envelopes.take_nonce(&call, &request.username)?;
        let fits = |errand: &Errand| errand.username == request.username;
        let errand = self.envelopes.open(request.errand, &nonce, fits).await?;
        // The parser's own message may quote a secret.
        let task = serde_json::from_slice(&errand.task)
            .map_err(|_| Code::BadEnvelope.because("the errand's task is malformed"))?;
        if self.is_upstream && !matches!(task, Task::RevocationCode {}) {
            return Err(kept_upstream());
        }
        if let Task::Apply(applying::Step::Begin { .. })
        | Task::Manage(managing::Step::BeginEmail { .. }) = task
            && !request.sends_code
        {
            return Err(bad_envelope());
        }
        let outcome = match task {
            Task::Apply(step) => self.applying.apply(&call, &errand, step).await,
            Task::Manage(step) => self.managing.manage(&call, &errand, step).await,
            Task::RevocationCode {} => {
                revocation_codes::issue(&self.log, &self.records, &call, &errand).await
            }
        };
        let reply = match outcome {
            Ok(done) => json!({ "done": done }),
            Err(StepError::Problem(flaw)) => json!({ "problem": flaw.rule, "field": flaw.field }),
            Err(StepError::Refused(refusal)) => return Err(refusal),
        };
        let mut reply = Zeroizing::new(reply.to_string().into_bytes());
        let length = reply.len().next_multiple_of(REPLY_BLOCK);
        reply.resize(length, b' ');
        Ok(ErrandDone {
            reply: Blob(errand.reply_key.seal(&nonce.0, &reply)),
        })
    }
}
