//! `muhar signer approve`.

use std::io::Read;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use clap::Args;
use muhar_esign::redirect::TxnRef;
use muhar_protocol::{DocHash, Hosting, Purpose};
use muhar_signer::{Check, MAX_DOCUMENT_BYTES, Signing};
use muhar_terminal::plain;

use super::login::{Connection, Signer};

#[derive(Args)]
pub(crate) struct Arguments {
    #[command(flatten)]
    connection: Connection,
    /// The ASP's reference: the base64 of txn|resCode.
    #[arg(long, value_name = "B64")]
    txnref: TxnRef,
    /// The numbers of the documents to decline, like 2,3. Declining all cancels.
    #[arg(long, value_name = "IDS", value_delimiter = ',')]
    reject: Vec<u8>,
    /// Sign only if the documents have exactly these SHA-256 hashes. Repeat it for each.
    #[arg(long, value_name = "HASH")]
    expect: Vec<DocHash>,
    /// Your own copy of a document, to check its hash against in place of the ASP's. Repeat it for each.
    #[arg(long = "file", value_name = "FILE")]
    files: Vec<PathBuf>,
    /// Write each checked document into this folder, under its number, to read before you agree.
    #[arg(long, value_name = "DIR")]
    save: Option<PathBuf>,
}

pub(super) async fn run(arguments: Arguments) -> Result<()> {
    let mut signer = Signer::open(arguments.connection).await?;
    signer.txnref = Some(arguments.txnref.to_string());
    let mut signing = Signing::describe(&signer.session, arguments.txnref).await?;
    signing.reject(&arguments.reject).context("--reject")?;
    let copies = arguments.files.iter().map(|file| read_copy(&signing, file));
    let copies = copies.collect::<Result<Vec<_>>>().context("--file")?;
    let different = review(&mut signing, &copies, arguments.save.as_deref()).await?;
    if let Some(id) = different.filter(|_| arguments.expect.is_empty()) {
        bail!(
            "document {id} is different from what is to be signed, so nothing was signed. Tell its sender, or decline it with --reject {id}"
        );
    }
    if !arguments.expect.is_empty() {
        signing.check_hashes(arguments.expect).context("--expect")?;
    }
    let (chosen, asked) = (signing.chosen.len(), signing.asked.documents.len());
    if chosen == 0 {
        signing.cancel().await?;
        println!("Cancelled. Nothing was signed.");
        return Ok(());
    }
    ensure!(
        signer.secrets.confirm("Sign? Your signature binds you.")?,
        "nothing was signed; the request is still waiting"
    );
    if let Some(algorithm) = signing.asked.one_time {
        let factors = signer.factors(Purpose::SignOnce).await?;
        signing.approve_once(algorithm, factors).await?;
    } else {
        let pin = signer.secrets.pin()?;
        let factors = match signing.asked.hosting {
            Hosting::Ca => Some(signer.factors(Purpose::Sign).await?),
            Hosting::Ttp => None,
        };
        let mut outcome = signing.approve(&pin, factors).await;
        while let Err(refusal) = &outcome
            && signing.can_try_again()
            && signer.secrets.can_ask()
        {
            eprintln!("{}", plain(&refusal.to_string()));
            outcome = signing.approve(&signer.secrets.pin()?, None).await;
        }
        outcome?;
    }
    println!("Signed {chosen} of {asked}.");
    Ok(())
}

/// Shows and checks each document. Gives the number of the first that is different.
async fn review(
    signing: &mut Signing<'_>,
    copies: &[Vec<u8>],
    save: Option<&Path>,
) -> Result<Option<u8>> {
    let name = plain(&signing.asked.asp_name);
    eprintln!("{name} ({}) asks you to sign:", signing.asked.asp);
    let (mut different, mut unchecked) = (None, None);
    for document in signing.asked.documents.clone() {
        let (id, hash, kind) = (document.id, document.hash, document.signature_type);
        let is_chosen = signing.chosen.iter().any(|chosen| chosen.id == id);
        let declined = if is_chosen { "" } else { " (declined)" };
        eprintln!("  {id}.{declined} {}", plain(&document.info));
        if let Some(url) = &document.url {
            eprintln!("     {url}");
        }
        eprintln!("     SHA-256 {hash}, signature type {kind}");
        if !is_chosen {
            continue;
        }
        match signing.check(id, copies).await {
            Check::Checked(bytes) => {
                let saved = save
                    .map(|folder| save_in(folder, id, &bytes))
                    .transpose()
                    .context("--save")?;
                eprintln!(
                    "     Checked: {} is exactly what will be signed",
                    saved.as_deref().unwrap_or("the file")
                );
                continue;
            }
            Check::NotChecked(cause) => {
                eprintln!("     Not checked: {cause}. Give --file with your copy to check it")
            }
            Check::Different => {
                eprintln!("     DIFFERENT: the file at that address is not what will be signed");
                different.get_or_insert(id);
            }
        }
        unchecked.get_or_insert(id);
    }
    match unchecked.filter(|_| signing.asked.requires_check) {
        Some(id) => bail!(
            "{name} needs each document checked, and document {id} is not, so nothing was signed"
        ),
        None => Ok(different),
    }
}

fn read_copy(signing: &Signing<'_>, path: &Path) -> Result<Vec<u8>> {
    let (mut bytes, name) = (Vec::new(), path.display());
    let read = muhar_files::open(path).and_then(|file| {
        file.take(MAX_DOCUMENT_BYTES as u64 + 1)
            .read_to_end(&mut bytes)
    });
    ensure!(
        read.with_context(|| format!("cannot read {name}"))? <= MAX_DOCUMENT_BYTES,
        "{name} is over 256 MB"
    );
    ensure!(
        signing.includes(&bytes),
        "{name} is different from every document that is to be signed, so nothing was signed. For a PDF, give the one that its sender prepared for signing"
    );
    Ok(bytes)
}

/// Under its number, since the ASP chose its name. An earlier run may have saved it already.
fn save_in(folder: &Path, id: u8, bytes: &[u8]) -> Result<String> {
    std::fs::create_dir_all(folder)?;
    let ending = if bytes.starts_with(b"%PDF-") {
        ".pdf"
    } else {
        ""
    };
    let path = folder.join(format!("{id}{ending}"));
    if std::fs::read(&path).ok().as_deref() != Some(bytes) {
        muhar_files::write_new_private(&path, bytes)?;
    }
    Ok(path.display().to_string())
}
