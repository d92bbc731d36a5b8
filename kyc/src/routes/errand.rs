//! Sealed requests to open or manage an account, and their sealed answers.

use std::sync::Arc;

use muhar_audit::Call;
use muhar_protocol::api::{Code, ErrandDone, Refusal, RunErrand};
use muhar_protocol::{Blob, Errand};
use serde::Deserialize;
use serde_json::json;
use zeroize::Zeroizing;

use crate::flows::opening::applying;
use crate::flows::step::{Outcome, StepError};
use crate::flows::{revocation_codes, second_factors};
use crate::setup::service::{Kyc, bad_envelope};

/// A reply is padded to a multiple of this, so that its length does not tell which one it is.
const REPLY_BLOCK: usize = 512;

#[derive(Deserialize)]
#[serde(rename_all = "lowercase")]
enum Task {
    Apply(applying::Step),
    Manage(second_factors::Step),
    #[serde(rename = "revocation-code")]
    RevocationCode {},
}

impl Kyc {
    pub(crate) async fn run_errand(
        self: Arc<Self>,
        call: Call,
        request: RunErrand,
    ) -> Result<ErrandDone, Refusal> {
        let nonce = self.take_nonce(&call, &request.username)?;
        let errand = self
            .open(request.errand, &nonce, |errand: &Errand| {
                errand.username == request.username
            })
            .await?;
        // The parser's own message may quote a secret.
        let task = serde_json::from_slice(&errand.task)
            .map_err(|_| Code::BadEnvelope.because("the errand's task is malformed"))?;
        if self.upstream.is_some() && !matches!(task, Task::RevocationCode {}) {
            return Err(Code::NotOffered.because("the eKYC provider keeps the accounts"));
        }
        if matches!(
            task,
            Task::Apply(applying::Step::Begin { .. })
                | Task::Manage(second_factors::Step::BeginEmail { .. })
        ) && !request.sends_code
        {
            return Err(bad_envelope());
        }
        let outcome = match task {
            Task::Apply(step) => self.apply(&call, &errand, step).await,
            Task::Manage(step) => self.manage(&call, &errand, step).await,
            Task::RevocationCode {} => self.issue_revocation_code(&call, &errand).await,
        };
        let mut reply = Zeroizing::new(
            match outcome {
                Ok(done) => json!({ "done": done }),
                Err(StepError::Problem(flaw)) => {
                    json!({ "problem": flaw.rule, "field": flaw.field })
                }
                Err(StepError::Refused(refusal)) => return Err(refusal),
            }
            .to_string()
            .into_bytes(),
        );
        let length = reply.len().next_multiple_of(REPLY_BLOCK);
        reply.resize(length, b' ');
        Ok(ErrandDone {
            reply: Blob(errand.reply_key.seal(&nonce.0, &reply)),
        })
    }

    async fn issue_revocation_code(&self, call: &Call, errand: &Errand) -> Outcome {
        let (changes, entry, reply) = revocation_codes::issue(&self.records, call, errand).await?;
        self.node.log.commit(changes, [entry]).await?;
        Ok(reply)
    }
}
