//! `muhar signer enrol` and `renew`.

use anyhow::{Result, bail};
use clap::Args;
use muhar_esign::redirect::{TxnReq, TxnRsp};
use muhar_protocol::{Purpose, Username};
use muhar_signer::{Offer, revocation_code};
use muhar_signer_api::{Context, Summary};
use muhar_terminal::{plain, print};

use super::login::{Connection, Signer};
use super::portal::KEEP_THE_CODE;
use crate::algorithm::Algorithm;

#[derive(Args)]
pub(crate) struct Arguments {
    #[command(flatten)]
    key: NewKey,
    /// The ASP's request: the base64 of txn|redirect URL.
    #[arg(long, value_name = "B64")]
    txnreq: TxnReq,
}

#[derive(Args)]
pub(crate) struct NewKey {
    #[command(flatten)]
    connection: Connection,
    /// The kind of key.
    #[arg(long, default_value = "ecdsa", ignore_case = true)]
    algorithm: Algorithm,
    /// How long the certificate is to last, within the CA's bounds [default: the CA's choice].
    #[arg(long, value_name = "N")]
    days: Option<u16>,
}

pub(super) async fn run(Arguments { key, txnreq }: Arguments) -> Result<()> {
    let username = enrol(key, Context::Txnreq(txnreq.to_string())).await?;
    eprintln!("Enrolled. The txnrsp value for the application:");
    print([TxnRsp {
        txn: txnreq.txn,
        outcome: Ok(username.to_string()),
    }
    .to_string()])
}

pub(super) async fn renew(key: NewKey) -> Result<()> {
    enrol(key, Context::Portal).await?;
    print(["Your signatures now use the new certificate. Older ones stay valid until they expire or you revoke them.".into()])
}

async fn enrol(key: NewKey, context: Context) -> Result<Username> {
    let mut signer = Signer::open(key.connection).await?;
    signer.secrets.take_pin_as_new();
    let (session, secrets) = (&signer.session, &signer.secrets);
    let new_pin = || secrets.new_pin("New signing PIN");
    // A script's weak PIN is refused before its one-time code is spent.
    let chosen = (!secrets.can_ask()).then(new_pin).transpose()?;
    let factors = signer.factors(Purpose::Enrol).await?;
    let offer =
        Offer::request_for(session, context, factors, key.algorithm.into(), key.days).await?;
    show(Summary::of(&offer.certificate));
    // Never to a script, whose output may be logged. An account that has a code gets no other here.
    if secrets.can_ask() {
        match revocation_code(session).await {
            Ok(code) => eprintln!("\n{KEEP_THE_CODE}\n\n    {}\n", plain(&code)),
            Err(_) => eprintln!(
                "\nIf you have no revocation code written down, `muhar signer revocation-code` gives a new one.\n"
            ),
        }
    }
    if !secrets.confirm("Accept this certificate?")? {
        offer.decline().await?;
        bail!("the certificate was declined");
    }
    offer.accept(chosen.map_or_else(new_pin, Ok)?).await?;
    Ok(session.username())
}

fn show(certificate: Summary) {
    for (label, value) in [
        ("Name", certificate.name),
        ("Place", certificate.place),
        ("Issued by", certificate.issuer),
        ("Valid", certificate.validity),
        ("Key", certificate.key),
        ("Serial", certificate.serial),
    ] {
        eprintln!("{label:<11}{}", plain(&value));
    }
}
