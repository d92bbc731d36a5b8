//! A request that waits for its signer, kept on disk so that no signature is lost with a process.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use muhar_asp::Transaction;
use muhar_asp::pdf::Password;
use muhar_protocol::Digest;
use serde::{Deserialize, Serialize};
use tempfile::TempDir;

use crate::content::{Content, Item};
use crate::files::open_prepared;
use crate::viewer::Address;

const REQUEST: &str = "request.json";

/// In a folder, with the prepared PDFs.
#[derive(Deserialize, Serialize)]
pub struct Pending {
    pub(crate) command: Digest,
    pub(crate) viewer: Option<Address>,
    pub transaction: Transaction,
}

/// The folder before there is a request. It vanishes unless it is kept.
pub(crate) struct Draft(TempDir);

impl Draft {
    pub(crate) fn new(folder: &Path, items: &[Item]) -> Result<Self> {
        let draft = tempfile::tempdir_in(folder.parent().unwrap_or(folder))
            .with_context(|| format!("cannot write {}", folder.display()))?;
        for (item, number) in items.iter().zip(1..) {
            if let Content::Pdf(pdf) = &item.content {
                muhar_files::write_new_private(&pdf_in(draft.path(), number), pdf.bytes())?;
            }
        }
        Ok(Self(draft))
    }

    pub(crate) fn keep(self, folder: &Path, pending: &Pending) -> Result<()> {
        muhar_files::write_new_private(&self.0.path().join(REQUEST), serde_json::to_vec(pending)?)?;
        std::fs::rename(self.0.path(), folder)
            .with_context(|| format!("cannot write {}", folder.display()))
    }
}

impl Pending {
    /// Whether the signer can read the files only on this machine.
    pub fn has_viewer(&self) -> bool {
        self.viewer.is_some()
    }

    pub(crate) fn read(folder: &Path, command: Digest) -> Result<Self> {
        let pending: Self = muhar_files::read_json(&folder.join(REQUEST), "a pending request")?;
        ensure!(
            pending.command == command,
            "{} is a request for other files or options. Run that command again, or delete this folder to give it up",
            folder.display()
        );
        Ok(pending)
    }

    /// What was sent of each file, whatever has become of it since.
    pub(crate) fn contents(
        &self,
        folder: &Path,
        files: &[PathBuf],
        password: Option<&Password>,
    ) -> Result<Vec<Content>> {
        let content = |((file, hash), number): ((&PathBuf, _), _)| match pdf_in(folder, number) {
            kept if kept.exists() => Ok(Content::Pdf(open_prepared(&kept, password)?.into())),
            _ => Ok(Content::Other(file.clone(), hash)),
        };
        let sent = files.iter().zip(self.transaction.hashes());
        sent.zip(1..).map(content).collect()
    }
}

pub(crate) fn pdf_in(folder: &Path, number: usize) -> PathBuf {
    folder.join(format!("{number}.pdf"))
}
