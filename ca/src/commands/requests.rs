//! An operator's commands about requests to another CA whose outcome is not known.

use anyhow::{Context, Result, ensure};
use muhar_audit::{Entry, Event};
use muhar_lifecycle::Node;
use muhar_protocol::Digest;

use crate::records::register::Register;
use crate::settings::Settings;

/// A few lines on each, with what finds its certificate at that CA.
pub async fn open_requests(settings: &Settings) -> Result<Vec<String>> {
    let register = Register::new(&Node::open(settings).await?);
    let mut lines = Vec::new();
    for request in register.open_requests().await? {
        let (id, account) = (hex::encode(request.id), &request.holder.account);
        let state = Some(&*request.doubt).filter(|doubt| !doubt.is_empty());
        lines.extend([
            format!(
                "{id}  {account}, at {}: {}",
                request.asked,
                state.unwrap_or("an answer is still awaited")
            ),
            format!("  subject  {}", request.subject),
            format!("  key      SHA-256 {}", Digest::of(&request.key.to_der())),
        ]);
    }
    Ok(lines)
}

/// The operator's word that the other CA has no certificate in force for this request.
pub async fn settle_request(settings: &Settings, id: &str) -> Result<()> {
    let settle = async |node: &Node| {
        let register = Register::new(node);
        let open = register.open_requests().await?;
        let request = open
            .iter()
            .find(|it| hex::encode(it.id).eq_ignore_ascii_case(id.trim()));
        let request = request
            .context("no open request has that transaction; `muhar ca requests` lists them")?;
        ensure!(
            !request.doubt.is_empty(),
            "the CA is still being asked about it"
        );
        let entry = Entry {
            actor: "operator".into(),
            ..request.entry(Event::CaAsked)
        };
        Ok(register
            .close_request(request, entry.reason("settled"))
            .await?)
    };
    Node::with(settings, settle).await
}
