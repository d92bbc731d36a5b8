//! Versioned migrations.

use anyhow::{Context, Result, bail, ensure};

use crate::{Error, Settings, Statement, Store, sql};

/// A service's tables. Version N is the first N migrations; a released one never changes.
pub struct Schema {
    pub service: &'static str,
    pub migrations: &'static [&'static [&'static str]],
}

impl Schema {
    pub(crate) async fn create(&self, store: &Store, settings: &Settings) -> Result<()> {
        ensure!(
            version(store).await.is_err(),
            "{settings} is already in use, and `init` never overwrites"
        );
        let start = [
            sql("CREATE TABLE muhar_schema (service TEXT NOT NULL, version BIGINT NOT NULL)"),
            sql("INSERT INTO muhar_schema VALUES ($1, 0)").bind(self.service),
        ];
        let created = store.commit(start.into_iter().chain(self.steps(0))).await;
        created.with_context(|| format!("{settings}: cannot create the tables"))
    }

    pub(crate) async fn upgrade(&self, store: &Store, settings: &Settings) -> Result<()> {
        let name = self.service;
        let (service, found) = version(store).await.with_context(|| {
            format!("{settings} has no Muhar tables; the {name} service's `init` makes them")
        })?;
        ensure!(
            service == name,
            "{settings} belongs to the {service} service, not to the {name} service"
        );
        let known = self.migrations.len();
        match usize::try_from(found) {
            Ok(found) if found == known => Ok(()),
            Ok(found) if found < known => {
                let migrated = store.commit(self.steps(found)).await;
                migrated.with_context(|| format!("{settings}: cannot migrate from version {found}"))
            }
            _ => bail!("{settings} has version {found}, and this release reads up to {known}"),
        }
    }

    /// All in one transaction. The guard comes first, so that of two nodes only one migrates.
    fn steps(&self, from: usize) -> impl Iterator<Item = Statement> {
        let claim = sql("UPDATE muhar_schema SET version = $1 WHERE version = $2")
            .bind(self.migrations.len() as i64)
            .bind(from as i64);
        let steps = self.migrations[from..].iter().copied().flatten();
        [claim.guarded()].into_iter().chain(steps.copied().map(sql))
    }
}

async fn version(store: &Store) -> Result<(String, i64), Error> {
    let row = store.row(sql("SELECT * FROM muhar_schema")).await?;
    let row = row.ok_or_else(|| Error::Database("muhar_schema is empty".into()))?;
    Ok((row.get("service")?, row.get("version")?))
}
