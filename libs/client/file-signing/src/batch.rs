//! The files of one request, from its sending to their signed copies.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use muhar_asp::pdf::Revision;
use muhar_asp::{Client, Error, Request, Signed};
use muhar_pdf_validation::{Extended, Extender};
use muhar_pki::{Detached, sha256, sha256_of_file};
use muhar_protocol::Digest;
use url::Url;

use crate::content::{Content, Item};
use crate::files::{read, write_whole};
use crate::pending::{Draft, Pending, pdf_in};
use crate::viewer;

pub struct Batch {
    pub(crate) items: Vec<Item>,
    /// Where the request is kept.
    pub(crate) folder: PathBuf,
    pub(crate) command: Digest,
}

#[derive(Default)]
pub struct Saved<'a> {
    pub written: Vec<&'a Path>,
    pub declined: Vec<&'a str>,
    pub notes: Vec<(&'a Path, String)>,
    /// How many PDFs were written without the long-term data that was asked for.
    pub unextended: usize,
}

impl Batch {
    /// Adds the files to the request, sends it and keeps it. Unless they are `published` in a folder
    /// on the web, they are served to this machine.
    pub async fn start(
        &self,
        client: &Client,
        mut request: Request,
        published: Option<&Url>,
    ) -> Result<Pending> {
        let draft = Draft::new(&self.folder, &self.items)?;
        let viewer = match published {
            Some(_) => None,
            None => Some(viewer::serve(&self.items, None).await?),
        };
        for (item, number) in self.items.iter().zip(1..) {
            let served = viewer.map(|viewer| viewer.url(number));
            let url = served.or(published.map(|folder| url_in(folder.clone(), &item.name)));
            let document = item.document(&url.unwrap_or_default());
            request.documents.push(document);
        }
        let pending = Pending {
            command: self.command,
            viewer,
            transaction: client.start(&request).await?,
        };
        draft.keep(&self.folder, &pending).map(|()| pending)
    }

    /// Where each prepared PDF is kept, and the name that it was sent under.
    pub fn prepared_files(&self) -> impl Iterator<Item = (PathBuf, &str)> {
        let numbered = self.items.iter().zip(1..);
        let pdfs = numbered.filter(|(item, _)| matches!(item.content, Content::Pdf(_)));
        pdfs.map(|(item, number)| (pdf_in(&self.folder, number), &*item.name))
    }

    /// Serves the files again where an earlier run did.
    pub async fn restart_viewer(&self, pending: &Pending) -> Result<()> {
        if pending.has_viewer() {
            viewer::serve(&self.items, pending.viewer).await?;
        }
        Ok(())
    }

    pub async fn wait(&self, client: &Client, pending: &Pending) -> Result<Signed> {
        let kept = || format!("the request is kept in {}", self.folder.display());
        match client.wait(&pending.transaction).await {
            Err(ended @ Error::Ended { .. }) => self.forget().and(Err(ended.into())),
            other => other.with_context(kept),
        }
    }

    /// A PDF that cannot be extended is written as it is. An error names a file as `show` writes it.
    pub async fn save(
        &self,
        signed: &Signed,
        extender: Option<&Extender>,
        show: fn(&str) -> String,
    ) -> Result<Saved<'_>> {
        let mut saved = Saved::default();
        for (Item { name, content, out }, signature) in self.items.iter().zip(&signed.signatures) {
            let Some(signature) = signature else {
                saved.declined.push(name);
                continue;
            };
            let bytes = || match content {
                Content::Pdf(pdf) => pdf.embed(signature).with_context(|| show(name)),
                Content::Other(..) => Ok(signature.clone()),
            };
            let extender = extender.filter(|_| matches!(content, Content::Pdf(_)));
            // An earlier run may have got this far.
            if out.exists() {
                let is_same = sha256_of_file(out)? == sha256(&bytes()?);
                ensure!(
                    is_same || (extender.is_some() && is_extended(content, out)?),
                    "{} has appeared meanwhile. Move it, and run this again",
                    out.display()
                );
                saved.unextended += usize::from(is_same && extender.is_some());
            } else if let Some(extender) = extender {
                let (pdf, notes) = match extender.extend(bytes()?).await {
                    Ok(Extended { pdf, notes }) => (pdf, notes),
                    Err(cause) => {
                        saved.unextended += 1;
                        (bytes()?, vec![format!("It is signed, but {cause:#}.")])
                    }
                };
                write_whole(out, &pdf)?;
                saved
                    .notes
                    .extend(notes.into_iter().map(|note| (&**out, note)));
            } else {
                write_whole(out, &bytes()?)?;
            }
            saved.written.push(out);
        }
        Ok(saved)
    }

    /// Deletes the kept request.
    pub fn forget(&self) -> Result<()> {
        Ok(std::fs::remove_dir_all(&self.folder)?)
    }
}

/// Whether the file has this content's signature, and more after it.
fn is_extended(content: &Content, file: &Path) -> Result<bool> {
    let bytes = read(file)?;
    let is_own = |revision: &Revision| {
        matches!(content, Content::Pdf(pdf) if revision.hash == pdf.hash())
            && revision.length < bytes.len()
            && Detached::verify(&revision.signature, &revision.hash).is_ok()
    };
    Ok(Revision::all_in(&bytes)?.iter().any(is_own))
}

fn url_in(mut folder: Url, name: &str) -> String {
    if let Ok(mut path) = folder.path_segments_mut() {
        path.pop_if_empty().push(name);
    }
    folder.into()
}
