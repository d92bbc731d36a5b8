//! The commands that only the KMS has. They work while it runs.

use anyhow::Result;
use muhar_lifecycle::Node;

use crate::clients::esp::Key;
use crate::records::asps::Registry;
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
