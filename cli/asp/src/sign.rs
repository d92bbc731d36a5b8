//! `sign`: from files to signed files.

use std::ffi::OsString;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use clap::{Args, ValueEnum};
use muhar_asp::{Algorithm, Client, Request};
use muhar_file_signing::{Pending, Plan, Saved};
use muhar_protocol::{Digest, MAX_DOCUMENTS, hash_fields};
use muhar_terminal::{plain, print};
use url::Url;

use crate::connection::Connection;
use crate::opening::{Opening, note};
use crate::pdf::{self, Stamp};
use crate::settings::Settings;
use crate::validation::Authorities;

#[derive(Args)]
pub struct Arguments {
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
    /// Store each PDF's validation data in it, and add a document timestamp, as `pdf extend` does.
    #[arg(long)]
    long_term: bool,
    #[command(flatten)]
    authorities: Authorities,
    #[command(flatten)]
    opening: Opening,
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

pub(crate) async fn run(config: Option<PathBuf>, arguments: Arguments) -> Result<()> {
    let count = arguments.files.len();
    ensure!(
        count <= MAX_DOCUMENTS,
        "one request takes up to five files, and these are {count}"
    );
    let (settings, password) = (
        Settings::given_or_usual(config)?,
        arguments.opening.password()?,
    );
    let Arguments {
        long_term,
        authorities,
        ..
    } = arguments;
    ensure!(
        long_term || !authorities.is_given(),
        "--roots and --timestamp-url are for --long-term"
    );
    let extender = long_term
        .then(|| authorities.extender(&settings, password.clone()))
        .transpose()?;
    let client = arguments.connection.client(settings)?;
    let plan = Plan::new(arguments.files, arguments.out.as_deref(), command_line())?;
    let (batch, pending) = match plan.resume(password.as_ref())? {
        Some((batch, pending)) => {
            if batch.restart_viewer(&pending).await.is_err() {
                eprintln!("The page's links to the files will not work: their port is now in use.");
            }
            eprintln!("Going on with the earlier request, for the files as they were then.");
            (batch, pending)
        }
        None => {
            let options = arguments.stamp.options(password.clone())?;
            let batch = plan.load(|file| {
                let prepared = pdf::prepare(file, &options)?;
                let allowed = extender
                    .iter()
                    .try_for_each(|extender| extender.check_allowed(prepared.bytes()));
                allowed.with_context(|| format!("--long-term: {}", file.display()))?;
                Ok(prepared)
            })?;
            let mut request = Request::new(Vec::new());
            (request.signer, request.wait_minutes) = (arguments.signer, arguments.wait);
            request.one_time = arguments.one_time.map(|kind| match kind {
                OneTime::Ecdsa => Algorithm::Ecdsa,
                OneTime::Rsa => Algorithm::Rsa,
            });
            let published = arguments.doc_url.as_ref();
            let pending = batch.start(&client, request, published).await?;
            for (kept, name) in batch.prepared_files().filter(|_| published.is_some()) {
                let line = format!(
                    "Publish {} as {name}: only that can be checked by the signer.",
                    kept.display()
                );
                eprintln!("{}", plain(&line));
            }
            (batch, pending)
        }
    };
    show_link(&client, &pending)?;
    let signed = batch.wait(&client, &pending).await?;
    let Saved {
        written,
        declined,
        notes,
        unextended,
    } = batch.save(&signed, extender.as_ref(), plain).await?;
    notes.iter().for_each(|(path, text)| note(path, text));
    for path in written {
        print([format!("Signed by {}: {}", signed.signer, path.display())])?;
    }
    batch.forget()?;
    if let Some(name) = arguments.stamp.name
        && name.trim().to_lowercase() != signed.signer.to_lowercase()
    {
        let (name, signer) = (plain(&name), plain(&signed.signer));
        eprintln!("Note that --name was {name}, and the certificate names {signer}.");
    }
    let names = plain(&declined.join(", "));
    ensure!(declined.is_empty(), "the signer declined {names}");
    ensure!(
        unextended == 0,
        "{unextended} of the signed files lack their long-term data. Run `pdf extend` on each, before its certificate expires"
    );
    Ok(())
}

fn command_line() -> Digest {
    let words = std::env::args_os().skip(1);
    let words: Vec<_> = words.map(OsString::into_encoded_bytes).collect();
    hash_fields(&words.iter().map(Vec::as_slice).collect::<Vec<_>>())
}

fn show_link(client: &Client, pending: &Pending) -> Result<()> {
    let local = match pending.has_viewer() {
        true => " Its links to the files work only on this machine; see --doc-url.",
        false => "",
    };
    eprintln!("Open this link, or send it to the signer.{local}\n");
    print([client.link(&pending.transaction)])?;
    let txnref = pending.transaction.txnref();
    eprintln!("\nFor `muhar signer approve`: --txnref {txnref}");
    eprintln!("Waiting. If this stops, the same command goes on with the same request.");
    Ok(())
}
