//! Anchors the log's head, and then signs it. Two checkpoints of one log never disagree.

use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use muhar_database::sql;
use tlog_tiles::Checkpoint;

use crate::KeyStore;
use crate::head::{Head, OwnLog};
use crate::key_store::{Mark, Signer};
use crate::stored_log::size;

pub(crate) struct Checkpointer {
    pub(crate) own_log: Arc<OwnLog>,
    pub(crate) key_store: KeyStore,
    pub(crate) signer: Signer,
    /// The last checkpoint has been signed, and the database may be closing.
    pub(crate) is_over: bool,
    /// What this process last signed.
    pub(crate) signed: Option<Mark>,
}

impl Checkpointer {
    /// The stored head, if it extends all that was ever anchored, and all that this process signed.
    pub(crate) async fn head(&self) -> Result<(Head, [Option<Mark>; 2])> {
        // Anchors first: read the other way round, another process's could be ahead of the head.
        let name = &self.own_log.stored_log.name;
        let anchors = self.key_store.anchors(name).await?;
        ensure!(
            anchors != [None; 2],
            "its anchor is missing: this is not the token that it was kept with; `restore` moves a log to a new token"
        );
        let marks: Vec<_> = anchors.into_iter().chain([self.signed]).flatten().collect();
        Ok((self.own_log.head(&marks).await?, anchors))
    }

    pub(crate) async fn checkpoint(&mut self) -> Result<()> {
        let _lock = self.key_store.lock().await?;
        let (head, anchors) = self.head().await?;
        let stored_log = &self.own_log.stored_log;
        let name = stored_log.name();
        let (entries, root) = head.mark();
        let sizes = anchors.map(|anchor| anchor.map(|(size, _)| size));
        if !sizes.contains(&Some(entries)) {
            let older = usize::from(sizes[1] < sizes[0]);
            self.key_store.anchor(name, older, head.mark()).await?;
        }
        if size(&stored_log.row().await?, "checkpoint_size")? == entries {
            return Ok(());
        }

        self.signed = Some(head.mark());
        let text = Checkpoint::new(&self.own_log.origin, entries, root, "").ok();
        let text = text.context("the log's origin is malformed")?.to_bytes();
        let note = self.key_store.sign_note(&self.signer, text).await?;
        let update =
            sql("UPDATE audit_logs SET checkpoint = $2, checkpoint_size = $3 WHERE name = $1");
        let update = update.bind(name).bind(note).bind(entries as i64);
        Ok(stored_log.store.commit([update]).await?)
    }
}
