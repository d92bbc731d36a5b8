//! The commands that only the KMS has. They work while it runs.

use anyhow::{Context, Result};
use muhar_lifecycle::Node;
use muhar_protocol::ResCode;

use crate::clients::esp::Key;
use crate::records::asps::Registry;
use crate::records::transactions;
use crate::settings::Settings;

impl Settings {
    pub async fn registry(&self) -> Result<Registry> {
        Ok(Registry::new(Node::open(self).await?.log))
    }
}

/// For the ESP's newest key: a request for a certificate, or a self-signed one, as PEM.
pub async fn esp_request(settings: &Settings, is_self_signed: bool) -> Result<String> {
    let node = Node::open(settings).await?;
    let key = Key::newest(&settings.esp, &node)?;
    key.certify(&settings.name, is_self_signed).await
}

pub enum Message {
    Request,
    Response,
}

/// A transaction's signed XML, byte for byte.
pub async fn stored_message(
    settings: &Settings,
    res_code: ResCode,
    message: Message,
) -> Result<String> {
    let node = Node::open(settings).await?;
    let found = transactions::find_by_code(node.store(), res_code).await?;
    let found = found.context("no transaction has that resCode, or it is past `retention_days`")?;
    match message {
        Message::Request => Ok(found.request_xml),
        Message::Response => Ok(found.end.context("the transaction has not ended")?.response),
    }
}
