//! Objects in a store: written, listed, and read back with their check.

use std::sync::Arc;

use anyhow::{Context, Result, anyhow, bail, ensure};
use futures_util::{Stream, StreamExt, TryStreamExt};
use muhar_audit_writer::{ArchiveSettings, STRETCH};
use muhar_protocol::api::{ArchivedReceipt, Receipt, Receipts};
use object_store::local::LocalFileSystem;
use object_store::path::Path;
use object_store::{ObjectStore, ObjectStoreExt};
use tlog_tiles::Hash;
use tokio::task::spawn_blocking;

use crate::name::Name;
use crate::object::{MAX_BYTES, Object};
use crate::s3;

/// In one folder. A log's own come to a thousand for each of its histories.
const MAX_LISTED: usize = 100_000;

#[derive(Clone)]
pub struct Archive(Arc<dyn ObjectStore>);

impl Archive {
    /// `table` is the settings', for errors. A wrong path never starts a new archive.
    pub fn open(table: &str, settings: &ArchiveSettings) -> Result<Self> {
        let open = || match (&settings.folder, &settings.url) {
            (Some(folder), None) => {
                ensure!(folder.is_dir(), "there is no folder {}", folder.display());
                let store = LocalFileSystem::new_with_prefix(&**folder)?;
                Ok(Self(Arc::new(store.with_fsync(true))))
            }
            (None, Some(url)) => Ok(Self(Arc::new(s3::open(url, settings)?))),
            _ => bail!("it needs either `folder` or `url`"),
        };
        open().with_context(|| format!("[{table}]"))
    }

    /// Fails unless this service's part of it can be reached, and may be listed.
    pub async fn probe(&self, service: &str) -> Result<()> {
        self.list(&format!("{service}/.probe")).await.map(drop)
    }

    /// Makes whole those whose entries are here.
    pub async fn complete(&self, mut receipts: Receipts) -> Result<Receipts> {
        for archived in std::mem::take(&mut receipts.archived) {
            receipts.whole.push(self.receipt(archived).await?);
        }
        Ok(receipts)
    }

    pub(crate) async fn require(&self, name: &Name) -> Result<Object> {
        let found = self.find(name).await?;
        found.with_context(|| format!("the archive's object {name} is missing"))
    }

    pub(crate) async fn find(&self, name: &Name) -> Result<Option<Object>> {
        let unreadable = |error| anyhow!("cannot read the archive's object {name}: {error}");
        let found = match self.0.get(&Path::parse(name.to_string())?).await {
            Err(object_store::Error::NotFound { .. }) => return Ok(None),
            other => other.map_err(unreadable)?,
        };
        let altered = || format!("the archive's object {name} was altered");
        ensure!(
            found.meta.size <= MAX_BYTES,
            "{}: it is over 128 MB",
            altered()
        );
        let (bytes, own) = (found.bytes().await.map_err(unreadable)?, name.clone());
        let object = spawn_blocking(move || Object::decode(&bytes, &own)).await?;
        object.map(Some).with_context(altered)
    }

    /// Gives it as it was read back. One that is there already is not written over, even if it is wrong.
    pub(crate) async fn keep(&self, name: &Name, object: Object) -> Result<Object> {
        if let Some(found) = self.find(name).await? {
            return Ok(found);
        }
        let bytes = spawn_blocking(move || object.encode()).await??;
        let written = self
            .0
            .put(&Path::parse(name.to_string())?, bytes.into())
            .await;
        written.map_err(|error| anyhow!("cannot write the archive's object {name}: {error}"))?;
        self.require(name).await
    }

    pub(crate) async fn remove(&self, name: &Name) -> Result<()> {
        match self.0.delete(&Path::parse(name.to_string())?).await {
            Ok(()) | Err(object_store::Error::NotFound { .. }) => Ok(()),
            Err(error) => bail!("cannot delete the archive's object {name}: {error}"),
        }
    }

    /// Other people's files are passed over.
    pub(crate) async fn list(&self, folder: &str) -> Result<Vec<Name>> {
        let all = self
            .0
            .list(Some(&Path::parse(folder)?))
            .take(MAX_LISTED + 1);
        let all: Result<Vec<_>, _> = all.try_collect().await;
        let all = all.map_err(|error| anyhow!("cannot list the archive's {folder}: {error}"))?;
        ensure!(
            all.len() <= MAX_LISTED,
            "the archive's {folder} has over {MAX_LISTED} objects"
        );
        let names = all.iter().map(|object| object.location.as_ref());
        Ok(names.filter_map(Name::parse).collect())
    }

    async fn receipt(&self, archived: ArchivedReceipt) -> Result<Receipt> {
        let object = self.require(&parse(&archived.object)?).await?;
        let position = (archived.index % STRETCH) as usize;
        let below = object.path(position);
        let entry = object.lines.into_iter().nth(position);
        Ok(Receipt {
            entry: entry.context("the object has no such entry")?,
            index: archived.index,
            proof: below
                .iter()
                .map(Hash::to_string)
                .chain(archived.proof)
                .collect(),
            checkpoint: archived.checkpoint,
        })
    }
}

pub(crate) fn parse(name: &str) -> Result<Name> {
    Name::parse(name).with_context(|| format!("{name:?} is not the name of an object"))
}

/// In order, with enough under way to keep every core busy while others wait for the store.
pub(crate) fn overlapped<F: Future>(work: impl Stream<Item = F>) -> impl Stream<Item = F::Output> {
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    work.buffered(4 * cores.min(16))
}
