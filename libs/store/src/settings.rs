//! The `[database]` table of a service's settings, and the connection it describes.

use std::fmt;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use muhar_config::SettingPath;
use serde::Deserialize;
use sqlx::postgres::{PgConnectOptions, PgPoolOptions};
use sqlx::sqlite::{SqliteConnectOptions, SqliteJournalMode, SqlitePoolOptions, SqliteSynchronous};
use sqlx::{AssertSqlSafe, ConnectOptions, Connection, PgConnection, PgPool, SqlitePool};

use crate::backend::Backend;

const CONNECTIONS: u32 = 8;
const PATIENCE: Duration = Duration::from_secs(5);

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Settings {
    /// For SQLite.
    file: Option<SettingPath>,
    /// For PostgreSQL. Each service keeps to a schema of its own there.
    url: Option<String>,
    password_file: Option<SettingPath>,
}

impl Settings {
    pub(crate) async fn connect(&self, service: &str, create: bool) -> Result<Backend> {
        let backend = match (&self.file, &self.url) {
            (Some(file), None) => sqlite(file, service, create).await.map(Backend::Sqlite),
            (None, Some(url)) => self
                .postgres(url, service, create)
                .await
                .map(Backend::Postgres),
            _ => bail!("[database] needs either `file` (SQLite) or `url` (PostgreSQL)"),
        };
        backend.with_context(|| self.to_string())
    }

    async fn postgres(&self, url: &str, service: &str, create: bool) -> Result<PgPool> {
        ensure!(
            url.starts_with("postgres://") || url.starts_with("postgresql://"),
            "the URL must start with postgres://"
        );
        let schema = format!("muhar_{service}");
        let options: PgConnectOptions = url.parse().context("the URL is malformed")?;
        let mut options = options.disable_statement_logging().options([
            ("search_path", schema.as_str()),
            ("statement_timeout", "30s"),
        ]);
        if let Some(file) = &self.password_file {
            let password = muhar_config::read_secret(file).context("database.password_file")?;
            options = options.password(&password);
        }

        // A pool retries until its deadline and then hides the cause, so try once without it.
        let first = tokio::time::timeout(PATIENCE, PgConnection::connect_with(&options)).await;
        let mut first = first.context("no answer in 5 seconds")?.map_err(flatten)?;
        let setting = sqlx::query_scalar("SELECT current_setting('synchronous_commit')");
        let setting: String = setting.fetch_one(&mut first).await?;
        ensure!(
            setting != "off",
            "synchronous_commit is off, so a crash could lose acknowledged writes"
        );
        if create {
            let statement = AssertSqlSafe(format!("CREATE SCHEMA IF NOT EXISTS {schema}"));
            let created = sqlx::query(statement).execute(&mut first).await;
            created.map_err(flatten)?;
        }
        first.close().await?;
        let pool = PgPoolOptions::new().max_connections(CONNECTIONS);
        Ok(pool.acquire_timeout(PATIENCE).connect_lazy_with(options))
    }
}

/// Names the setting. A URL is left out, since it may hold a password.
impl fmt::Display for Settings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.file {
            Some(file) => write!(f, "database.file ({})", file.display()),
            None => f.write_str("database.url"),
        }
    }
}

async fn sqlite(file: &Path, service: &str, create: bool) -> Result<SqlitePool> {
    if create && !file.exists() {
        // SQLite gives its other files the permissions of this one.
        muhar_config::write_new_private(file, [])?;
    }
    ensure!(
        file.is_file(),
        "there is no such file; the {service} service's `ceremony` or `restore` makes it"
    );
    let options = SqliteConnectOptions::new()
        .filename(file)
        .journal_mode(SqliteJournalMode::Wal)
        .synchronous(SqliteSynchronous::Full)
        // So that a destroyed key does not linger in a free page.
        .pragma("secure_delete", "ON")
        .busy_timeout(PATIENCE)
        .disable_statement_logging();
    let pool = SqlitePoolOptions::new().max_connections(CONNECTIONS);
    let pool = pool.acquire_timeout(PATIENCE).test_before_acquire(false);
    pool.connect_with(options).await.map_err(flatten)
}

/// sqlx's messages already hold their sources, which a chain would print twice.
fn flatten(error: sqlx::Error) -> anyhow::Error {
    anyhow::Error::msg(error.to_string())
}
