//! Where an export reads a log from.

use std::ops::Range;

use anyhow::{Result, ensure};
use muhar_audit::Frontier;
use muhar_protocol::api::Published;

use crate::StoredLog;

/// Nothing that it gives is believed: the export checks all against the checkpoint.
pub trait Source {
    fn latest(&self) -> impl Future<Output = Result<Latest>>;

    /// Of the tree as it was at this size.
    fn tree_at(&self, size: u64) -> impl Future<Output = Result<Frontier>>;

    /// Without any that a damaged log has lost.
    fn lines(&self, range: Range<u64>) -> impl Future<Output = Result<Vec<String>>>;
}

pub struct Latest {
    pub published: Published,
    /// The note in which the log's first key names its standby key.
    pub succession: String,
    /// With the entries that the checkpoint does not cover yet.
    pub size: u64,
}

/// The database alone, which will do until entries have left it.
impl Source for StoredLog {
    async fn latest(&self) -> Result<Latest> {
        let size = self.size().await?;
        Ok(Latest {
            published: self.checkpoint_covering(size).await?.0,
            succession: self.succession().await?,
            size,
        })
    }

    async fn tree_at(&self, size: u64) -> Result<Frontier> {
        require_stored(self, size).await?;
        self.frontier(size).await
    }

    async fn lines(&self, range: Range<u64>) -> Result<Vec<String>> {
        let lines = self.entries(range.clone()).await?;
        require_stored(self, range.start).await.map(|()| lines)
    }
}

async fn require_stored(log: &StoredLog, first: u64) -> Result<()> {
    let archived = log.archived().await?;
    ensure!(
        first >= archived,
        "the log's first {archived} entries are in its archive, and the settings have no [audit.archive]"
    );
    Ok(())
}
