//! A request that waits for its signer, kept on disk so that no signature is lost with a process.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use muhar_asp::Transaction;
use muhar_asp::pdf::Prepared;
use muhar_protocol::{Digest, hash_fields};
use serde::{Deserialize, Serialize};
use tempfile::TempDir;

use super::viewer::{Address, Content};

const REQUEST: &str = "request.json";

/// In a folder, with the prepared PDFs.
#[derive(Deserialize, Serialize)]
pub(super) struct Pending {
    command: Digest,
    pub(super) viewer: Option<Address>,
    pub(super) transaction: Transaction,
}

/// The folder before there is a request. It vanishes unless it is kept.
pub(super) struct Draft(TempDir);

impl Draft {
    pub(super) fn new<'a>(
        folder: &Path,
        contents: impl Iterator<Item = &'a Content>,
    ) -> Result<Self> {
        let draft = tempfile::tempdir_in(folder.parent().unwrap_or(folder))
            .with_context(|| format!("cannot write {}", folder.display()))?;
        for (content, number) in contents.zip(1..) {
            if let Content::Pdf(pdf) = content {
                muhar_files::write_new_private(&pdf_in(draft.path(), number), pdf.bytes())?;
            }
        }
        Ok(Self(draft))
    }

    pub(super) fn keep(
        self,
        folder: &Path,
        viewer: Option<Address>,
        transaction: Transaction,
    ) -> Result<Pending> {
        let pending = Pending {
            command: command(),
            viewer,
            transaction,
        };
        muhar_files::write_new_private(
            &self.0.path().join(REQUEST),
            serde_json::to_vec(&pending)?,
        )?;
        std::fs::rename(self.0.path(), folder)
            .with_context(|| format!("cannot write {}", folder.display()))?;
        Ok(pending)
    }
}

impl Pending {
    /// Gives what was sent of each file, whatever has become of it since.
    pub(super) fn read(folder: &Path, files: &[PathBuf]) -> Result<(Self, Vec<Content>)> {
        let pending: Self = muhar_files::read_json(&folder.join(REQUEST), "a pending request")?;
        ensure!(
            pending.command == command(),
            "{} is a request for other files or options. Run that command again, or delete this folder to give it up",
            folder.display()
        );
        let content = |((file, hash), number): ((&PathBuf, _), _)| match pdf_in(folder, number) {
            kept if kept.exists() => Ok(Content::Pdf(
                Prepared::open(crate::pdf::read(&kept)?)
                    .with_context(|| kept.display().to_string())?
                    .into(),
            )),
            _ => Ok(Content::Other(file.clone(), hash)),
        };
        let contents = files
            .iter()
            .zip(pending.transaction.hashes())
            .zip(1..)
            .map(content)
            .collect::<Result<_>>()?;
        Ok((pending, contents))
    }
}

fn pdf_in(folder: &Path, number: usize) -> PathBuf {
    folder.join(format!("{number}.pdf"))
}

fn command() -> Digest {
    let words: Vec<_> = std::env::args_os().skip(1).collect();
    hash_fields(
        &words
            .iter()
            .map(|word| word.as_encoded_bytes())
            .collect::<Vec<_>>(),
    )
}
