//! Where each file's result goes.

use std::io::Read;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use muhar_asp::pdf::{Password, Prepared};
use muhar_protocol::Digest;

use crate::batch::Batch;
use crate::content::{Content, Item};
use crate::files::{draft_beside, is_pdf, signed_name};
use crate::pending::Pending;

pub struct Plan {
    files: Vec<PathBuf>,
    /// Whether each is a PDF, and where its result goes.
    results: Vec<(bool, PathBuf)>,
    folder: PathBuf,
    command: Digest,
}

impl Plan {
    /// `command` stands for all that was asked: only the same one resumes a request.
    pub fn new(files: Vec<PathBuf>, out: Option<&Path>, command: Digest) -> Result<Self> {
        let results = files.iter().map(|file| result_of(file, out));
        let results = results.collect::<Result<Vec<_>>>()?;
        let (_, first) = results.first().context("there is no file to sign")?;
        Ok(Self {
            folder: first.with_added_extension("pending"),
            files,
            results,
            command,
        })
    }

    /// The request that an earlier run left, if there is one.
    pub fn resume(&self, password: Option<&Password>) -> Result<Option<(Batch, Pending)>> {
        if !self.folder.exists() {
            return Ok(None);
        }
        let pending = Pending::read(&self.folder, self.command)?;
        let contents = pending.contents(&self.folder, &self.files, password)?;
        Ok(Some((self.batch(contents), pending)))
    }

    /// Reads the files, and checks that every result can be written, before the signer is troubled.
    pub fn load(&self, prepare: impl Fn(&Path) -> Result<Prepared>) -> Result<Batch> {
        let mut contents = Vec::new();
        for (file, (is_pdf, _)) in self.files.iter().zip(&self.results) {
            contents.push(match is_pdf {
                true => Content::Pdf(prepare(file)?.into()),
                false => Content::Other(file.clone(), muhar_pki::sha256_of_file(file)?),
            });
        }
        let mut places = Vec::new();
        for (_, out) in &self.results {
            muhar_files::ensure_absent(out)?;
            let shown = out.display();
            let folder = writable_folder(out).with_context(|| format!("cannot write {shown}"))?;
            let place = (folder, out.file_name());
            ensure!(
                !places.contains(&place),
                "two of the files would both give {shown}"
            );
            places.push(place);
        }
        Ok(self.batch(contents))
    }

    fn batch(&self, contents: Vec<Content>) -> Batch {
        let mut items = Vec::new();
        for ((file, (_, out)), content) in self.files.iter().zip(&self.results).zip(contents) {
            let name = file.file_name().unwrap_or_default().to_string_lossy();
            let (name, out) = (name.into(), out.clone());
            items.push(Item { name, content, out });
        }
        Batch {
            items,
            folder: self.folder.clone(),
            command: self.command,
        }
    }
}

fn result_of(file: &Path, folder: Option<&Path>) -> Result<(bool, PathBuf)> {
    let reason = "the signer is shown it, and the result is named after it";
    muhar_files::ensure_named(file, reason)?;
    let mut start = Vec::new();
    let read = std::fs::File::open(file).and_then(|opened| opened.take(5).read_to_end(&mut start));
    read.with_context(|| format!("cannot read {}", file.display()))?;
    let is_pdf = is_pdf(file, &start);
    let name = signed_name(file, is_pdf);
    let out = folder.map_or(file.with_file_name(&name), |folder| folder.join(&name));
    Ok((is_pdf, out))
}

fn writable_folder(out: &Path) -> std::io::Result<PathBuf> {
    let folder = std::path::absolute(out)?.with_file_name("");
    std::fs::create_dir_all(&folder)?;
    draft_beside(out).and(folder.canonicalize())
}
