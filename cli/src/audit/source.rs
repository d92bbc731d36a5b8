//! A service's log, found from that service's settings file.

use std::path::Path;

use anyhow::{Result, bail};
use muhar_audit::{Log, Shelf};
use muhar_hsm::Token;
use muhar_store::Store;
use serde::Deserialize;
use serde::de::IgnoredAny;

/// What the four services' settings have in common, and the keys that tell them apart.
#[derive(Deserialize)]
pub(super) struct Source {
    database: muhar_store::Settings,
    #[serde(default)]
    audit: muhar_audit::Settings,
    token: Option<muhar_hsm::Settings>,
    esp: Option<IgnoredAny>,
    authority: Option<IgnoredAny>,
    identity_file: Option<IgnoredAny>,
    hosting: Option<IgnoredAny>,
}

impl Source {
    /// Reading needs the database alone, and no token.
    pub(super) async fn read(config: &Path) -> Result<(Store, Shelf)> {
        let source: Self = muhar_config::load(config)?;
        let store = source.store().await?;
        Ok((store.clone(), source.audit.shelf(&store)?))
    }

    /// Gives the new log's key.
    pub(super) async fn create(config: &Path) -> Result<String> {
        let source: Self = muhar_config::load(config)?;
        let open = |token: &muhar_hsm::Settings| {
            token.enter_environment().and_then(|()| Token::open(token))
        };
        let token = source.token.as_ref().map(open).transpose()?;
        Log::create(&source.audit, token.as_ref(), &source.store().await?).await
    }

    async fn store(&self) -> Result<Store> {
        let service = match self {
            Self { esp: Some(_), .. } => "kms",
            Self {
                authority: Some(_), ..
            } => "ca",
            Self {
                identity_file: Some(_),
                hosting: Some(_),
                ..
            } => "sam",
            Self {
                identity_file: Some(_),
                ..
            } => "kyc",
            _ => bail!("--config: these are not the settings of a Muhar service"),
        };
        Store::attach(&self.database, service).await
    }
}
