//! The one way in which a log goes on from something other than its anchor. It says so itself.

use anyhow::{Context, Result};
use muhar_audit::Entry;
use muhar_database::{Store, sql};
use muhar_hsm::Token;

use crate::head::OwnLog;
use crate::writer::{Job, Writer};
use crate::{Log, Settings};

impl Log {
    /// Whether the token has seen more of this log than the database has. A blank token has seen none.
    pub async fn is_set_back(
        settings: &Settings,
        token: Option<&Token>,
        store: &Store,
    ) -> Result<bool> {
        let (stored_log, key_store) = (settings.stored_log(store)?, settings.key_store(token)?);
        let anchors = key_store.anchors(&stored_log.name).await?;
        let archived = stored_log.archived().await?;
        let anchors = anchors.into_iter().flatten();
        for (size, root) in anchors.filter(|&(size, _)| size >= archived) {
            if stored_log.size().await? < size || stored_log.frontier(size).await?.root() != root {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Adds the entry to the log as the database has it, and anchors the log there.
    pub async fn restore(
        settings: &Settings,
        token: Option<&Token>,
        store: &Store,
        entry: Entry,
    ) -> Result<Self> {
        let (stored_log, key_store) = (settings.stored_log(store)?, settings.key_store(token)?);
        let name = stored_log.name.clone();
        let restore = async {
            let _lock = key_store.lock().await?;
            let (own_log, signer) = OwnLog::open(stored_log, &key_store).await?;
            let head = own_log.head(&[]).await?;
            own_log.check_rows(&head).await?;
            let standby = key_store.standby_signer(&own_log.origin).await?;
            // So that whoever is given the standby key can check what the first one signed.
            let mut succession = own_log.stored_log.succession().await?;
            if let Some((text, _)) = succession.split_once("\n\n").filter(|_| signer.is_none()) {
                let text = format!("{text}\n");
                let countersigned = key_store.sign_note(&standby, text.into()).await?;
                succession += &format!("{}\n", countersigned.lines().last().unwrap_or_default());
            }
            let signer = signer.unwrap_or(standby);
            let rekey = sql("UPDATE audit_logs SET key = $2, succession = $3 WHERE name = $1");
            let job = Job {
                changes: vec![rekey.bind(&*name).bind(signer.verifier).bind(succession)],
                entries: vec![entry],
                reply: tokio::sync::oneshot::channel().0,
            };
            // The entry goes first, so that no crash leaves a log that was set back in silence.
            let mut writer = Writer {
                own_log,
                key_store: key_store.clone(),
                head,
                grown: Default::default(),
            };
            writer.commit(&[job]).await?;
            for slot in [0, 1] {
                key_store.anchor(&name, slot, writer.head.mark()).await?;
            }
            anyhow::Ok(())
        };
        let restored = restore.await;
        restored.with_context(|| format!("the audit log {name} cannot be restored"))?;
        Self::open(settings, token, store).await
    }
}
