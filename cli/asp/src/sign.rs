//! `muhar asp sign`: the whole round, from files to signed files.

use std::io::Read;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use clap::{Args, ValueEnum};
use muhar_asp::pdf::Options;
use muhar_asp::{Algorithm, Client, Document, Error, Request, SignatureType, Signed};
use muhar_protocol::MAX_DOCUMENTS;
use muhar_terminal::{plain, print};
use url::Url;

use super::connection::Connection;
use super::pending::{Draft, Pending};
use super::viewer::{self, Content};
use crate::pdf::{self, Stamp};

#[derive(Args)]
pub(super) struct Arguments {
    /// lease.pdf gives lease-signed.pdf. Any other kind of file gets a detached .p7s.
    #[arg(value_name = "FILE", required = true)]
    files: Vec<PathBuf>,
    /// Write the results here [default: beside each file].
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// The only account that may sign: a username, or id@type.esp.
    #[arg(long, value_name = "ID")]
    signer: Option<String>,
    /// How long the signer has.
    #[arg(long, value_name = "MINUTES", default_value_t = 1440)]
    wait: u32,
    /// Sign with a key made for this request (eSign 3.3). The signer needs no enrolled certificate.
    #[arg(long, value_name = "KIND", num_args = 0..=1, require_equals = true, default_missing_value = "ecdsa", ignore_case = true)]
    one_time: Option<OneTime>,
    /// The folder at which you have published the files, for the signer to read [default: serve them to this machine].
    #[arg(long, value_name = "URL", value_parser = muhar_esign::web_url)]
    doc_url: Option<Url>,
    #[command(flatten)]
    connection: Connection,
    #[command(flatten)]
    stamp: Stamp,
}

#[derive(Clone, Copy, ValueEnum)]
enum OneTime {
    Ecdsa,
    Rsa,
}

struct Item {
    name: String,
    content: Content,
    out: PathBuf,
}

pub(super) async fn run(config: Option<PathBuf>, arguments: Arguments) -> Result<()> {
    let Arguments {
        files,
        out,
        signer,
        wait,
        one_time,
        doc_url,
        connection,
        stamp,
    } = arguments;
    ensure!(
        files.len() <= MAX_DOCUMENTS,
        "one request takes up to five files, and these are {}",
        files.len()
    );
    let client = connection.client(config)?;
    let plans = files
        .iter()
        .map(|file| plan(file, out.as_deref()))
        .collect::<Result<Vec<_>>>()?;
    let folder = plans[0].1.with_added_extension("pending");
    let (earlier, contents) = match folder.exists() {
        true => {
            Pending::read(&folder, &files).map(|(pending, contents)| (Some(pending), contents))?
        }
        false => (None, load(&files, &plans, &stamp.options()?)?),
    };
    let names = files.iter().map(|file| {
        file.file_name()
            .unwrap_or_default()
            .to_string_lossy()
            .into()
    });
    let items: Vec<_> = names
        .zip(contents)
        .zip(plans)
        .map(|((name, content), (_, out))| Item { name, content, out })
        .collect();

    let shown = items
        .iter()
        .map(|item| (item.name.clone(), item.content.clone()))
        .collect();
    let pending = match earlier {
        Some(pending) => {
            if pending.viewer.is_some() && viewer::serve(shown, pending.viewer).await.is_err() {
                eprintln!("The page's links to the files will not work: their port is now in use.");
            }
            eprintln!("Going on with the earlier request, for the files as they were then.");
            pending
        }
        None => {
            let draft = Draft::new(&folder, items.iter().map(|item| &item.content))?;
            let viewer = if doc_url.is_none() {
                Some(viewer::serve(shown, None).await?)
            } else {
                None
            };
            let documents = items.iter().zip(1..).map(|(item, number)| {
                item.document(viewer.map(|viewer| viewer.url(number)), doc_url.as_ref())
            });
            let mut request = Request::new(documents.collect());
            (request.signer, request.wait_minutes) = (signer, wait);
            request.one_time = one_time.map(|kind| match kind {
                OneTime::Ecdsa => Algorithm::Ecdsa,
                OneTime::Rsa => Algorithm::Rsa,
            });
            draft.keep(&folder, viewer, client.start(&request).await?)?
        }
    };
    let signed = await_signer(&client, &pending, &folder).await?;
    let declined = save(&items, &signed)?;
    std::fs::remove_dir_all(&folder)?;
    if let Some(name) = stamp
        .name
        .filter(|name| name.trim().to_lowercase() != signed.signer.to_lowercase())
    {
        eprintln!(
            "Note that --name was {}, and the certificate names {}.",
            plain(&name),
            plain(&signed.signer)
        );
    }
    ensure!(
        declined.is_empty(),
        "the signer declined {}",
        plain(&declined.join(", "))
    );
    Ok(())
}

/// Whether it is a PDF, and where its result goes.
fn plan(file: &Path, folder: Option<&Path>) -> Result<(bool, PathBuf)> {
    muhar_files::ensure_named(
        file,
        "the signer is shown it, and the result is named after it",
    )?;
    let mut start = Vec::new();
    let read = std::fs::File::open(file).and_then(|opened| opened.take(5).read_to_end(&mut start));
    read.with_context(|| format!("cannot read {}", file.display()))?;
    let is_pdf = pdf::is_pdf(file, &start);
    let name = pdf::signed_name(file, is_pdf);
    Ok((
        is_pdf,
        folder.map_or(file.with_file_name(&name), |folder| folder.join(&name)),
    ))
}

/// All that could go wrong here does so before the signer is troubled.
fn load(files: &[PathBuf], plans: &[(bool, PathBuf)], options: &Options) -> Result<Vec<Content>> {
    let read = |(file, (is_pdf, _)): (&PathBuf, &(bool, _))| match is_pdf {
        true => Ok(Content::Pdf(pdf::prepare(file, options)?.into())),
        false => Ok(Content::Other(
            file.clone(),
            muhar_pki::sha256_of_file(file)?,
        )),
    };
    let (contents, mut places) = (
        files.iter().zip(plans).map(read).collect::<Result<_>>()?,
        Vec::new(),
    );
    for (_, out) in plans {
        muhar_files::ensure_absent(out)?;
        let try_out = || {
            let folder = std::path::absolute(out)?.with_file_name("");
            std::fs::create_dir_all(&folder)?;
            pdf::draft_beside(out).and(folder.canonicalize())
        };
        let place = (
            try_out().with_context(|| format!("cannot write {}", out.display()))?,
            out.file_name(),
        );
        ensure!(
            !places.contains(&place),
            "two of the files would both give {}",
            out.display()
        );
        places.push(place);
    }
    Ok(contents)
}

async fn await_signer(client: &Client, pending: &Pending, folder: &Path) -> Result<Signed> {
    let local = if pending.viewer.is_some() {
        " Its links to the files work only on this machine; see --doc-url."
    } else {
        ""
    };
    eprintln!("Open this link, or send it to the signer.{local}\n");
    print([client.link(&pending.transaction)])?;
    eprintln!(
        "\nFor `muhar signer approve`: --txnref {}",
        pending.transaction.txnref()
    );
    eprintln!("Waiting. If this stops, the same command goes on with the same request.");
    match client.wait(&pending.transaction).await {
        Err(ended @ Error::Ended { .. }) => {
            std::fs::remove_dir_all(folder)?;
            Err(ended.into())
        }
        other => other.with_context(|| format!("the request is kept in {}", folder.display())),
    }
}

/// Gives the names of those that were declined.
fn save<'a>(items: &'a [Item], signed: &Signed) -> Result<Vec<&'a str>> {
    let (mut declined, mut lines) = (Vec::new(), Vec::new());
    for (item, signature) in items.iter().zip(&signed.signatures) {
        let bytes = match (signature, &item.content) {
            (Some(signature), Content::Pdf(pdf)) => {
                pdf.embed(signature).with_context(|| plain(&item.name))?
            }
            (Some(signature), Content::Other(..)) => signature.clone(),
            (None, _) => {
                declined.push(&*item.name);
                continue;
            }
        };
        // An earlier run may have got this far.
        match item.out.exists() {
            false => pdf::write_whole(&item.out, &bytes)?,
            true if muhar_pki::sha256_of_file(&item.out)? == muhar_pki::sha256(&bytes) => {}
            true => bail!(
                "{} has appeared meanwhile. Move it, and run this again",
                item.out.display()
            ),
        }
        lines.push(format!(
            "Signed by {}: {}",
            signed.signer,
            item.out.display()
        ));
    }
    print(lines).map(|()| declined)
}

impl Item {
    fn document(&self, served: Option<String>, published: Option<&Url>) -> Document {
        let published = published.cloned().map(|mut url| {
            if let Ok(mut path) = url.path_segments_mut() {
                path.pop_if_empty().push(&self.name);
            }
            url.into()
        });
        let kind = if matches!(self.content, Content::Pdf(_)) {
            SignatureType::Pkcs7Pdf
        } else {
            SignatureType::Pkcs7Complete
        };
        Document::new(
            self.content.hash(),
            kind,
            &self.name,
            &served.or(published).unwrap_or_default(),
        )
    }
}
