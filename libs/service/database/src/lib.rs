//! SQLite or PostgreSQL behind one set of queries, with grouped commits.
//!
//! Queries use `$n` placeholders and the types `BIGINT`, `TEXT` and `BYTEA`, which both accept. No
//! column is nullable.

mod backend;
mod postgres;
mod row;
mod schema;
mod settings;
mod snapshot;
mod sqlite;
mod statement;
mod turns;
mod writer;

use muhar_protocol::api::{Code, Refusal};
pub use row::{Column, Row};
pub use schema::Schema;
pub use settings::Settings;
pub use snapshot::Piece;
pub use statement::{Statement, Value, sql};
pub use turns::Turns;

use crate::backend::Backend;
use crate::writer::Writer;

/// One service's database.
#[derive(Clone)]
pub struct Store {
    service: &'static str,
    backend: Backend,
    writer: Writer,
}

impl Store {
    /// Makes a service's tables. A database that already has them is an error.
    pub async fn create(settings: &Settings, schema: &Schema) -> anyhow::Result<Self> {
        let store = Self::new(
            schema.service,
            settings.connect(schema.service, true).await?,
        );
        schema.create(&store, settings).await?;
        Ok(store)
    }

    /// Connects to a database that has no tables yet.
    pub async fn blank(settings: &Settings, service: &'static str) -> anyhow::Result<Self> {
        let store = Self::new(service, settings.connect(service, true).await?);
        Schema::ensure_absent(&store, settings)
            .await
            .map(|()| store)
    }

    /// Opens and migrates an existing database. A wrong path never makes an empty one.
    pub async fn open(settings: &Settings, schema: &Schema) -> anyhow::Result<Self> {
        let store = Self::new(
            schema.service,
            settings.connect(schema.service, false).await?,
        );
        schema.upgrade(&store, settings).await?;
        Ok(store)
    }

    /// For a tool that uses only the tables that every service has. It migrates nothing.
    pub async fn attach(settings: &Settings, service: &'static str) -> anyhow::Result<Self> {
        Ok(Self::new(service, settings.connect(service, false).await?))
    }

    pub fn service(&self) -> &'static str {
        self.service
    }

    /// Whether nodes on other hosts may be using it too.
    pub fn is_shared(&self) -> bool {
        matches!(self.backend, Backend::Postgres(_))
    }

    fn new(service: &'static str, backend: Backend) -> Self {
        Self {
            service,
            writer: Writer::start(backend.clone()),
            backend,
        }
    }

    pub async fn rows(&self, query: Statement) -> Result<Vec<Row>, Error> {
        self.backend.rows(&query).await
    }

    pub async fn row(&self, query: Statement) -> Result<Option<Row>, Error> {
        Ok(self.rows(query).await?.into_iter().next())
    }

    /// Applies all the statements or none. `Ok` means that they are on disk.
    ///
    /// After [`Error::Database`] they may or may not be.
    pub async fn commit(
        &self,
        statements: impl IntoIterator<Item = Statement>,
    ) -> Result<(), Error> {
        self.writer.commit(statements.into_iter().collect()).await
    }

    /// What the database's own checks find wrong, and for a server its clock.
    pub async fn examine(&self) -> Result<(Option<String>, Option<jiff::Timestamp>), Error> {
        let query = sql(match self.backend {
            Backend::Sqlite(_) => "SELECT quick_check AS verdict, 0 AS now FROM pragma_quick_check",
            Backend::Postgres(_) => "SELECT CASE current_setting('fsync') WHEN 'on' THEN 'ok' ELSE 'fsync is off' END AS verdict,
                extract(epoch FROM now())::BIGINT AS now",
        });
        let row = self
            .row(query)
            .await?
            .ok_or_else(|| Error::Database("no answer".into()))?;
        let (verdict, now) = (row.get::<String>("verdict")?, row.time("now")?);
        Ok((
            (verdict != "ok").then_some(verdict),
            (now.as_second() != 0).then_some(now),
        ))
    }

    /// Waits for the connections to close, so that SQLite folds its log into the main file.
    pub async fn close(&self) {
        self.backend.close().await;
    }
}

#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    /// A [guarded](Statement::guarded) statement changed no row, so nothing was written.
    #[error("the row was changed by another request")]
    Conflict,
    #[error("the database failed: {0}")]
    Database(String),
    /// As after [`Error::Database`], the write may or may not be on disk.
    #[error("the audit log cannot be written, so nothing is done until it can: {0}")]
    Log(String),
}

impl Error {
    fn malformed(column: &str) -> Self {
        Self::Database(format!(
            "column `{column}` is missing, or holds a malformed value"
        ))
    }
}

/// The operator's log gets the cause, and the caller only the fact.
impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        tracing::error!("{error}");
        Code::Unavailable.because(match error {
            Error::Log(_) => "the audit log cannot be written",
            _ => "the database is unavailable",
        })
    }
}
