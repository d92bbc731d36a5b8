//! `muhar signer approve`.

use anyhow::{Context, Result, ensure};
use clap::Args;
use muhar_esign::redirect::TxnRef;
use muhar_protocol::{DocHash, Hosting, Purpose};
use muhar_signer::Signing;
use muhar_signer_api::SigningDescribed;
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
}

pub(super) async fn run(arguments: Arguments) -> Result<()> {
    let mut signer = Signer::open(arguments.connection).await?;
    signer.txnref = Some(arguments.txnref.to_string());
    let mut signing = Signing::describe(&signer.session, arguments.txnref).await?;
    show(&signing.asked, &arguments.reject);
    signing.reject(&arguments.reject).context("--reject")?;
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
        signing.approve(&pin, factors).await?;
    }
    println!("Signed {chosen} of {asked}.");
    Ok(())
}

fn show(asked: &SigningDescribed, reject: &[u8]) {
    let name = plain(&asked.asp_name);
    eprintln!("{name} ({}) asks you to sign:", asked.asp);
    for document in &asked.documents {
        let (id, hash, kind) = (document.id, document.hash, document.signature_type);
        let verdict = match reject.contains(&id) {
            true => " (declined)",
            false => "",
        };
        eprintln!("  {id}.{verdict} {}", plain(&document.info));
        if let Some(url) = &document.url {
            eprintln!("     {url}");
        }
        eprintln!("     SHA-256 {hash}, signature type {kind}");
    }
}
