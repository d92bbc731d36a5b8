//! What a holder does after a two-factor login: second factors, and a signatory's endorsements.

use std::sync::Arc;

use jiff::Timestamp;
use muhar_audit::Call;
use muhar_protocol::{Digest, Errand, Factor};
use serde::Deserialize;
use serde_json::{Value, json};

use super::opening::decision::Decisions;
use super::second_factors::{Addition, Change, SecondFactors};
use super::step::{Outcome, SESSION_OVER};
use crate::records::account::Account;
use crate::records::application::{Application, endorsement_list};
use crate::records::sealed_records::SealedRecords;
use crate::records::session::Session;
use crate::rules::factors::MobileToken;
use crate::rules::fields::need;

const ENDORSEMENTS_SHOWN: i64 = 50;

#[derive(Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Step {
    Show {},
    BeginTotp {},
    BeginEmail {
        address: String,
    },
    BeginPasskey {},
    Add(Addition),
    Remove {
        factor: Factor,
    },
    Endorse {
        application: Digest,
        is_endorsed: bool,
    },
}

pub(crate) struct Managing {
    pub(crate) records: SealedRecords,
    pub(crate) factors: SecondFactors,
    pub(crate) decisions: Arc<Decisions>,
}

impl Managing {
    pub(crate) async fn manage(&self, call: &Call, errand: &Errand, step: Step) -> Outcome {
        let username = &errand.username;
        let found = Session::find(&self.records, &errand.secret, username).await?;
        let (session, account) = need(found, "session", SESSION_OVER)?;
        let mut change = Change {
            flow: &self.factors,
            call,
            username,
            session,
            account,
        };
        match step {
            Step::BeginTotp {} => return change.begin_totp().await,
            Step::BeginEmail { address } => return change.begin_email(&address).await,
            Step::BeginPasskey {} => return change.begin_passkey().await,
            Step::Add(addition) => change.add(addition).await?,
            Step::Remove { factor } => change.remove(factor).await?,
            Step::Endorse {
                application,
                is_endorsed,
            } => {
                let (decisions, signatory) = (&self.decisions, (username, &*change.account));
                decisions
                    .endorse(call, signatory, application, is_endorsed)
                    .await?
            }
            Step::Show {} => {}
        }
        self.show(&change.account, call.now).await
    }

    async fn show(&self, account: &Account, now: Timestamp) -> Outcome {
        let token = |token: &MobileToken| json!({ "device": token.device, "added": token.added, "last_used": token.last_used, "ends": token.expires(), "is_live": token.is_live(now), "esp": token.esp });
        let mut endorsements = Vec::new();
        if let Some(list) = endorsement_list(account) {
            let waiting = self
                .records
                .oldest::<Application>(&list, ENDORSEMENTS_SHOWN, 0);
            for asked in waiting.await? {
                let organisation = asked.data.organisation.as_ref();
                let unit = organisation.map(|organisation| &organisation.unit);
                endorsements.push(json!({ "application": asked.id, "name": asked.data.name, "mobile": asked.mobile, "unit": unit, "member_id": asked.member_id }));
            }
        }
        Ok(json!({
            "data": account.data,
            "signatory_id": account.signatory_id,
            "totp": account.totp.is_some(),
            "email": account.code_email,
            "passkey": account.passkey.as_ref().map(|passkey| passkey.expires),
            "key": account.key.as_ref().map(|key| key.expires),
            "tokens": account.tokens.iter().map(token).collect::<Value>(),
            "endorsements": endorsements,
        }))
    }
}
