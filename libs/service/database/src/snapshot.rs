//! A whole database as a stream of rows, which either kind of database can read back.

use anyhow::{Result, ensure};

use crate::backend::Backend;
use crate::batches::{Batches, Piece};
use crate::{Schema, Store};

impl Store {
    /// Every row as it stood at one moment. Writers go on meanwhile.
    pub async fn snapshot(
        &self,
        schema: &Schema,
        take: impl FnMut(Piece) -> Result<()>,
    ) -> Result<()> {
        let tables = schema.tables(schema.migrations.len());
        match &self.backend {
            Backend::Sqlite(database) => database.read_tables(&tables, take),
            Backend::Postgres(database) => database.read_tables(&tables, take).await,
        }
    }

    /// Fills a blank database from a snapshot of that version. After an error it is still blank.
    pub async fn load(
        &self,
        schema: &Schema,
        version: usize,
        next: impl FnMut() -> Result<Option<Piece>>,
    ) -> Result<()> {
        let known = schema.migrations.len();
        ensure!(
            version <= known,
            "its tables have version {version}, and this release reads up to {known}"
        );
        let creation = schema.creation(version, self).collect();
        let (tables, partitioned) = (schema.tables(version), schema.partitioned(version));
        let batches = Batches::new(creation, tables, partitioned, next);
        match &self.backend {
            Backend::Sqlite(database) => database.write_tables(batches),
            Backend::Postgres(database) => database.write_tables(batches).await,
        }
    }
}
