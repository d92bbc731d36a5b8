//! The one way in which a log goes on from something other than its anchor. It says so itself.

use anyhow::{Context, Result};
use muhar_database::{Store, sql};
use muhar_hsm::Token;

use crate::head::Book;
use crate::writer::{Job, Writer};
use crate::{Entry, Log, Settings};

impl Log {
    /// Whether the token has seen more of this log than the database has. A blank token has seen none.
    pub async fn is_set_back(
        settings: &Settings,
        token: Option<&Token>,
        store: &Store,
    ) -> Result<bool> {
        let (shelf, keeper) = (settings.shelf(store)?, settings.keeper(token)?);
        for anchor in keeper.anchors(&shelf.name).await?.into_iter().flatten() {
            if shelf.size().await? < anchor.0 || shelf.frontier(anchor.0).await?.root() != anchor.1
            {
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
        let (shelf, keeper) = (settings.shelf(store)?, settings.keeper(token)?);
        let name = shelf.name.clone();
        let restore = async {
            let _lock = keeper.lock().await?;
            let (book, signer) = Book::open(shelf, &keeper).await?;
            let head = book.head(&[]).await?;
            book.check_rows(&head).await?;
            let standby = keeper.standby_signer(&book.origin).await?;
            // So that whoever is given the standby key can check what the first one signed.
            let mut succession = book.shelf.succession().await?;
            if let Some((text, _)) = succession.split_once("\n\n").filter(|_| signer.is_none()) {
                let countersigned = keeper
                    .sign_note(&standby, format!("{text}\n").into())
                    .await?;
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
                book,
                head,
                grown: Default::default(),
            };
            writer.commit(&[job]).await?;
            for slot in [0, 1] {
                keeper.anchor(&name, slot, writer.head.mark()).await?;
            }
            anyhow::Ok(())
        };
        restore
            .await
            .with_context(|| format!("the audit log {name} cannot be restored"))?;
        Self::open(settings, token, store).await
    }
}
