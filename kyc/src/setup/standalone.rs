//! What is opened from the settings alone, by a process other than the running service.

use anyhow::Result;
use muhar_database::Store;
use muhar_lifecycle::Node;

use super::settings::Settings;
use crate::flows::administration::Administration;
use crate::records::schema::SCHEMA;
use crate::records::used_codes::UsedCodes;

impl UsedCodes {
    pub async fn open(settings: &Settings) -> Result<Self> {
        Ok(Self(Store::open(&settings.database, &SCHEMA).await?))
    }
}

impl Administration {
    /// Whatever the work logged is signed before this ends.
    pub(crate) async fn with<T>(
        settings: &Settings,
        work: impl AsyncFnOnce(&Self) -> Result<T>,
    ) -> Result<T> {
        Node::with(settings, async |node| work(&Self::new(node).await?).await).await
    }
}
