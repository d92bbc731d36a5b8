//! Requests to the KYC service that are sealed both ways.

use anyhow::{Context, Result, bail};
use muhar_protocol::api::RunErrand;
use muhar_protocol::{DataKey, Errand, Service};
use muhar_signer_api::{CarryErrand, LoginBegun};
use muhar_terminal::plain;
use serde_json::{Value, json};

use super::session::Session;

pub(super) const KEEP_IT: &str = "Write down your revocation code, and keep it apart from your phone. With it alone, `muhar signer revoke --with-code` revokes your certificates. It is not shown again.";

/// After a login for one, or for the account's first enrolment.
pub(super) async fn revocation_code(session: &Session) -> Result<String> {
    let reply = run(session, json!({ "revocation-code": {} })).await?;
    Ok(reply["code"]
        .as_str()
        .context("the answer has no code")?
        .into())
}

pub(super) async fn run(session: &Session, task: Value) -> Result<Value> {
    let (LoginBegun { ceremony, kyc }, username) =
        (session.begin().await?, session.username.clone());
    let task = task.to_string().into_bytes().into();
    let errand = Errand {
        username: username.clone(),
        secret: session.secret.clone(),
        reply_key: DataKey::random(),
        task,
        file: Vec::new(),
    };
    let request = RunErrand {
        username,
        errand: session.seal(Service::Kyc, &errand, &kyc.encryption_key, &kyc.nonce)?,
        sends_code: false,
    };
    let done = session.call(CarryErrand { ceremony, request }).await?;
    let reply = errand
        .reply_key
        .open(&kyc.nonce.0, &done.reply)
        .context("the answer is not the KYC service's; tell your CA")?;
    let mut reply: Value = serde_json::from_slice(&reply)?;
    if let Some(problem) = reply["problem"].as_str() {
        bail!("{}", plain(problem));
    }
    Ok(reply["done"].take())
}
