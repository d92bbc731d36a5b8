//! Queries and commits.

use crate::backend::Backend;
use crate::writer::Writer;
use crate::{Error, Row, Settings, Statement, sql};

/// One service's database.
#[derive(Clone)]
pub struct Store {
    service: &'static str,
    pub(crate) backend: Backend,
    writer: Writer,
}

impl Store {
    /// For a tool that uses only the tables that every service has. It migrates nothing.
    pub async fn attach(settings: &Settings, service: &'static str) -> anyhow::Result<Self> {
        Self::connect(settings, service, false).await
    }

    pub(crate) async fn connect(
        settings: &Settings,
        service: &'static str,
        create: bool,
    ) -> anyhow::Result<Self> {
        let backend = settings.connect(service, create).await?;
        Ok(Self {
            service,
            writer: Writer::start(backend.clone()),
            backend,
        })
    }

    pub fn service(&self) -> &'static str {
        self.service
    }

    /// Whether nodes on other hosts may be using it too.
    pub fn is_shared(&self) -> bool {
        matches!(self.backend, Backend::Postgres(_))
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

    pub async fn has_table(&self, table: &str) -> Result<bool, Error> {
        let query = sql(match self.backend {
            Backend::Sqlite(_) => "SELECT name FROM sqlite_schema WHERE name = $1",
            Backend::Postgres(_) => "SELECT $1 WHERE to_regclass($1) IS NOT NULL",
        });
        Ok(self.row(query.bind(table)).await?.is_some())
    }

    /// Those of a table's partitions that can be dropped, oldest first. SQLite has none.
    pub async fn periods(&self, table: &'static str) -> Result<Vec<i64>, Error> {
        let mut periods = match &self.backend {
            Backend::Sqlite(_) => Vec::new(),
            Backend::Postgres(database) => database.periods(table).await?,
        };
        periods.retain(|&period| period > 0);
        periods.sort_unstable();
        Ok(periods)
    }

    /// For one of [`Self::periods`]. It fails while a backup is reading the table.
    pub async fn drop_period(&self, table: &'static str, period: i64) -> Result<(), Error> {
        match &self.backend {
            Backend::Postgres(database) if period > 0 => database.drop_period(table, period).await,
            _ => Err(Error::Database(format!("{table} has no such partition"))),
        }
    }

    /// What the database's own checks find wrong, and for a server its clock.
    pub async fn examine(&self) -> Result<(Option<String>, Option<jiff::Timestamp>), Error> {
        let query = sql(match self.backend {
            Backend::Sqlite(_) => "SELECT quick_check AS verdict, 0 AS now FROM pragma_quick_check",
            Backend::Postgres(_) => "SELECT CASE current_setting('fsync') WHEN 'on' THEN 'ok' ELSE 'fsync is off' END AS verdict,
                extract(epoch FROM now())::BIGINT AS now",
        });
        let row = self.row(query).await?;
        let row = row.ok_or_else(|| Error::Database("no answer".into()))?;
        let fault = Some(row.get::<String>("verdict")?).filter(|verdict| verdict != "ok");
        let clock = Some(row.time("now")?).filter(|now| now.as_second() != 0);
        Ok((fault, clock))
    }

    /// Waits for the connections to close, so that SQLite folds its log into the main file.
    pub async fn close(&self) {
        self.backend.close().await;
    }
}
