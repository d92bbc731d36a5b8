//! Versioned migrations.

use anyhow::{Context, Result, bail, ensure};

use crate::backend::Backend;
use crate::postgres::partitions;
use crate::{Error, Settings, Statement, Store, sql};

const PARTITION: &str = "PARTITION ";

/// A service's tables. Version N is the first N migrations; a released one never changes.
///
/// A text may hold several statements, each ended by a semicolon. `PARTITION table` is our own: it has
/// PostgreSQL divide a table by its last column, `period`, and does nothing in SQLite.
pub struct Schema {
    pub service: &'static str,
    pub migrations: &'static [&'static [&'static str]],
}

impl Store {
    /// Makes a service's tables. A database that already has them is an error.
    pub async fn create(settings: &Settings, schema: &Schema) -> Result<Self> {
        let store = Self::blank(settings, schema.service).await?;
        let created = store
            .migrate(schema.creation(schema.migrations.len(), &store))
            .await;
        created.with_context(|| format!("{settings}: cannot create the tables"))?;
        Ok(store)
    }

    /// Connects to a database that has no tables yet.
    pub async fn blank(settings: &Settings, service: &'static str) -> Result<Self> {
        let store = Self::connect(settings, service, true).await?;
        ensure!(
            version(&store).await.is_err(),
            "{settings} is already in use, and Muhar never overwrites"
        );
        Ok(store)
    }

    /// False too if the database cannot be reached.
    pub async fn has_tables(settings: &Settings, schema: &Schema) -> bool {
        let Ok(store) = Self::attach(settings, schema.service).await else {
            return false;
        };
        let has_tables = version(&store).await.is_ok();
        store.close().await;
        has_tables
    }

    /// Drops a service's tables, for the command that has just made them and then failed.
    pub async fn erase(settings: &Settings, schema: &Schema) -> Result<()> {
        let store = Self::attach(settings, schema.service).await?;
        let tables = schema.tables(schema.version_in(&store, settings).await?);
        let tables = tables.into_iter().rev().chain(["muhar_schema"]);
        // The names are the schema's own constants, and the process is about to end.
        let drop_table = |table| sql(format!("DROP TABLE {table}").leak());
        let dropped = store.commit(tables.map(drop_table)).await;
        store.close().await;
        Ok(dropped?)
    }

    /// Opens and migrates an existing database. A wrong path never makes an empty one.
    pub async fn open(settings: &Settings, schema: &Schema) -> Result<Self> {
        let store = Self::attach(settings, schema.service).await?;
        let found = schema.version_in(&store, settings).await?;
        let known = schema.migrations.len();
        if found != known {
            let migrated = store.migrate(schema.steps(found, known, &store)).await;
            migrated.with_context(|| format!("{settings}: cannot migrate from version {found}"))?;
        }
        Ok(store)
    }

    async fn migrate(&self, steps: impl Iterator<Item = Statement>) -> Result<(), Error> {
        match &self.backend {
            Backend::Sqlite(_) => self.commit(steps).await,
            Backend::Postgres(database) => database.migrate(steps.collect()).await,
        }
    }
}

impl Schema {
    /// Fails unless the tables are this service's, of a version that this release reads.
    pub async fn version_in(&self, store: &Store, settings: &Settings) -> Result<usize> {
        let (name, known) = (self.service, self.migrations.len());
        let (service, found) = version(store).await.with_context(|| {
            format!("{settings} has no Muhar tables; the {name} service's `ceremony` or `restore` makes them")
        })?;
        ensure!(
            service == name,
            "{settings} belongs to the {service} service, not to the {name} service"
        );
        match usize::try_from(found) {
            Ok(found) if found <= known => Ok(found),
            _ => bail!("{settings} has version {found}, and this release reads up to {known}"),
        }
    }

    /// From nothing to this version.
    pub(crate) fn creation(
        &self,
        version: usize,
        store: &Store,
    ) -> impl Iterator<Item = Statement> {
        let start = [
            sql("CREATE TABLE muhar_schema (service TEXT NOT NULL, version BIGINT NOT NULL)"),
            sql("INSERT INTO muhar_schema VALUES ($1, 0)").bind(self.service),
        ];
        start.into_iter().chain(self.steps(0, version, store))
    }

    /// In the order of their making, in which each follows those that it refers to.
    pub(crate) fn tables(&self, version: usize) -> Vec<&'static str> {
        let mut tables = Vec::new();
        for text in self.texts(0, version) {
            match text.split_whitespace().collect::<Vec<_>>()[..] {
                ["CREATE", "TABLE", name, ..] => tables.push(name),
                ["DROP", "TABLE", name] => tables.retain(|&table| table != name),
                _ => {}
            }
        }
        tables
    }

    pub(crate) fn partitioned(&self, version: usize) -> Vec<&'static str> {
        let texts = self.texts(0, version);
        texts
            .filter_map(|text| text.strip_prefix(PARTITION))
            .collect()
    }

    /// All in one transaction. The guard comes first, so that of two nodes only one migrates.
    fn steps(&self, from: usize, to: usize, store: &Store) -> impl Iterator<Item = Statement> {
        let claim = sql("UPDATE muhar_schema SET version = $1 WHERE version = $2")
            .bind(to as i64)
            .bind(from as i64);
        let steps = self.texts(from, to).flat_map(|text| {
            match (text.strip_prefix(PARTITION), &store.backend) {
                (None, _) => vec![sql(text)],
                (Some(_), Backend::Sqlite(_)) => Vec::new(),
                // A process migrates once, so the texts may as well last.
                (Some(table), Backend::Postgres(_)) => partitions::conversion(table)
                    .map(|text| sql(text.leak()))
                    .into(),
            }
        });
        [claim.guarded()].into_iter().chain(steps)
    }

    fn texts(&self, from: usize, to: usize) -> impl Iterator<Item = &'static str> {
        let texts = self.migrations[from..to].iter().copied().flatten();
        texts
            .flat_map(|text| text.split_terminator(';'))
            .map(str::trim)
    }
}

async fn version(store: &Store) -> Result<(String, i64), Error> {
    let row = store.row(sql("SELECT * FROM muhar_schema")).await?;
    let row = row.ok_or_else(|| Error::Database("muhar_schema is empty".into()))?;
    Ok((row.get("service")?, row.get("version")?))
}
