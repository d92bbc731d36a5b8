//! Fetches a signing's receipt. The SAM calls nobody, so for an archived one the KMS reads the archive.

use std::sync::Arc;

use anyhow::Context;
use muhar_archive::Archive;
use muhar_audit_writer::{ArchiveSettings, newest, unreadable};
use muhar_network::link::Client;
use muhar_protocol::api::{Code, GetReceipt, ListReceipts, Receipt, Refusal};
use muhar_protocol::{CeremonyId, ResCode};
use tokio::sync::{OnceCell, Semaphore};

/// Each takes a stretch into memory, and milliseconds of a core.
const MAX_FROM_ARCHIVE: usize = 16;
const UNNAMED: &str =
    "a receipt is in the SAM's archive, which needs [sam_archive] or [audit.archive]";

pub(crate) struct Receipts {
    sam: Arc<Client>,
    /// With the name of their table.
    settings: Option<(&'static str, ArchiveSettings)>,
    /// Opened when it is needed, so that signing does not wait for its disk.
    archive: OnceCell<Archive>,
    turns: Semaphore,
}

impl Receipts {
    pub(crate) fn new(sam: Arc<Client>, settings: Option<(&'static str, ArchiveSettings)>) -> Self {
        Self {
            sam,
            settings,
            archive: OnceCell::new(),
            turns: Semaphore::new(MAX_FROM_ARCHIVE),
        }
    }

    pub(crate) async fn fetch(&self, res_code: ResCode) -> Result<Receipt, Refusal> {
        let call = CeremonyId::random();
        match self.sam.call(call, GetReceipt { res_code }).await {
            Err(refusal) if refusal.code == Code::NotOffered => {}
            outcome => return outcome,
        }
        // With no queue, so that a slow archive holds few of the places that signers need.
        let busy = |_| Code::Unavailable.because("many receipts are being read from the archive");
        let _turn = self.turns.try_acquire().map_err(busy)?;
        let listed = self.sam.call(call, ListReceipts { res_code }).await?;
        let complete = async {
            let (table, settings) = self.settings.as_ref().context(UNNAMED)?;
            let open = async || Archive::open(table, settings);
            let archive = self.archive.get_or_try_init(open).await?;
            newest(archive.complete(listed).await?)?.context("the SAM listed no receipt")
        };
        complete.await.map_err(unreadable)
    }
}
