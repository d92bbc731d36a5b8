//! Tells whose a settings file is, and finds that service's log.

use std::path::Path;

use anyhow::{Result, bail};
use muhar_audit::{Entry, Event};
use muhar_audit_writer::{Log, StoredLog};
use muhar_database::Store;
use muhar_hsm::Token;
use serde::Deserialize;
use serde::de::IgnoredAny;

/// What the four services' settings have in common, and the keys that tell them apart.
#[derive(Deserialize)]
pub struct AnySettings {
    database: muhar_database::Settings,
    #[serde(default)]
    pub audit: muhar_audit_writer::Settings,
    token: Option<muhar_hsm::Settings>,
    esp: Option<IgnoredAny>,
    authority: Option<IgnoredAny>,
    identity_file: Option<IgnoredAny>,
    link: Option<Link>,
}

#[derive(Deserialize)]
struct Link {
    clients: Option<IgnoredAny>,
}

impl AnySettings {
    /// Reading needs the database alone, and no token.
    pub async fn open_log(config: &Path) -> Result<(Store, StoredLog)> {
        let settings: Self = muhar_files::load(config)?;
        let store = settings.store().await?;
        Ok((store.clone(), settings.audit.stored_log(&store)?))
    }

    /// Gives the new log's key.
    pub async fn create_log(config: &Path) -> Result<String> {
        let settings: Self = muhar_files::load(config)?;
        let open = |token: &muhar_hsm::Settings| {
            token.enter_environment().and_then(|()| Token::open(token))
        };
        let token = settings.token.as_ref().map(open).transpose()?;
        let store = settings.store().await?;
        let first = Entry::by_operator(Event::Initialised);
        Log::create(&settings.audit, token.as_ref(), &store, first).await
    }

    pub async fn store(&self) -> Result<Store> {
        Store::attach(&self.database, self.service()?).await
    }

    pub fn service(&self) -> Result<&'static str> {
        Ok(match self {
            Self { esp: Some(_), .. } => "kms",
            Self {
                authority: Some(_), ..
            } => "ca",
            Self {
                identity_file: Some(_),
                link: Some(Link { clients: None }),
                ..
            } => "sam",
            Self {
                identity_file: Some(_),
                ..
            } => "kyc",
            _ => bail!("--config: these are not the settings of a Muhar service"),
        })
    }
}
