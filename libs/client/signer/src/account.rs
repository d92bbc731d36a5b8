//! Requests to the KYC service about an account. They are sealed both ways.
//! This is the reference for a CA's mobile app.

use anyhow::{Context, Result, bail};
use jiff::Timestamp;
use muhar_esign::{KeyRegistration, SignerId, XmlDraft};
use muhar_pki::PrivateKey;
use muhar_protocol::api::RunErrand;
use muhar_protocol::{AccessToken, AspId, DataKey, Errand, Service};
use muhar_signer_api::{CarryErrand, LoginBegun};
use serde::Serialize;
use serde_json::{Value, json};

use crate::kms::Refusal;
use crate::session::Session;

/// After a login to manage it. Each call gives the account as it then stands.
pub struct Account<'a>(pub &'a Session);

impl Account<'_> {
    pub async fn show(&self) -> Result<Value> {
        self.manage(json!({ "show": {} })).await
    }

    /// The signed XML that [`add_key`](Self::add_key) takes.
    pub fn key_registration(&self, key: &PrivateKey) -> Result<String> {
        let registration = KeyRegistration {
            signer: SignerId::Username(self.0.username()),
            key: key.public_key().clone(),
        };
        let xml = registration.to_xml(Timestamp::now());
        Ok(XmlDraft::sign(xml, key, None)?)
    }

    pub async fn add_key(&self, registration: &str) -> Result<Value> {
        let key = json!({ "registration": registration });
        self.manage(json!({ "add": { "key": key } })).await
    }

    pub async fn add_token(
        &self,
        token: &AccessToken,
        device: &str,
        esp: Option<AspId>,
    ) -> Result<Value> {
        let token = json!({ "token": token, "device": device, "esp": esp });
        self.manage(json!({ "add": { "token": token } })).await
    }

    pub async fn remove(&self, factor: impl Serialize) -> Result<Value> {
        self.manage(json!({ "remove": { "factor": factor } })).await
    }

    async fn manage(&self, step: Value) -> Result<Value> {
        request(self.0, json!({ "manage": step })).await
    }
}

/// After a login for one, or for the account's first enrolment.
pub async fn revocation_code(session: &Session) -> Result<String> {
    let reply = request(session, json!({ "revocation-code": {} })).await?;
    let code = reply["code"].as_str().context("the answer has no code")?;
    Ok(code.into())
}

async fn request(session: &Session, task: Value) -> Result<Value> {
    let LoginBegun { ceremony, kyc } = session.begin().await?;
    let errand = Errand {
        username: session.username(),
        secret: session.secret.clone(),
        reply_key: DataKey::random(),
        task: task.to_string().into_bytes().into(),
        file: Vec::new(),
    };
    let request = RunErrand {
        username: session.username(),
        errand: session.kms.seal(Service::Kyc, &errand, &kyc)?,
        sends_code: false,
    };
    let done = session.kms.call(CarryErrand { ceremony, request }).await?;
    let reply = errand.reply_key.open(&kyc.nonce.0, &done.reply);
    let reply = reply.context("the answer is not the KYC service's; tell your CA")?;
    let mut reply: Value = serde_json::from_slice(&reply)?;
    if let Some(problem) = reply["problem"].as_str() {
        bail!(Refusal {
            text: problem.into(),
            retry: None
        });
    }
    Ok(reply["done"].take())
}
