//! The verbs of `muhar signer` that the portal has as buttons.

use std::path::PathBuf;

use anyhow::{Context, Result, bail, ensure};
use clap::{Args, Subcommand};
use muhar_esign::time::in_ist;
use muhar_protocol::{Purpose, Reason};
use muhar_signer::{Factors, OwnCertificate, Portal, Second, revocation_code};
use muhar_terminal::{plain, print};

use super::login::{Connection, Signer};

pub(super) const KEEP_THE_CODE: &str = "Write down your revocation code, and keep it apart from your phone. With it alone, `muhar signer revoke --with-code` revokes your certificates. It is not shown again.";

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Change a certificate's PIN. Needs pin, new_pin and otp.
    ChangePin(About),
    /// Replace a forgotten or locked PIN. Needs kyc_pin, otp and new_pin.
    ResetPin(About),
    /// Destroy a key and revoke its certificate, for good. Needs kyc_pin and otp.
    Revoke {
        #[command(flatten)]
        about: About,
        /// One of key-compromise, affiliation-changed, superseded and cessation-of-operation.
        #[arg(long, default_value = "unspecified")]
        reason: Reason,
        /// Log in with your revocation code alone. Needs revocation_code.
        #[arg(long, conflicts_with_all = ["send_code", "key", "token"])]
        with_code: bool,
    },
    /// Print a new revocation code, which ends the old one. Needs kyc_pin and otp.
    RevocationCode(Connection),
    /// Change your account's KYC PIN. Needs kyc_pin, otp and new_pin.
    ChangeKycPin(Connection),
    /// Set the KYC PIN of an account that has none. Needs otp and new_pin.
    SetKycPin(Connection),
    /// List your certificates. Needs otp.
    Certificates {
        #[command(flatten)]
        connection: Connection,
        /// Also save each there, as SERIAL.pem.
        #[arg(long, value_name = "DIR")]
        out: Option<PathBuf>,
    },
    /// Choose the certificate that your signatures use. Needs otp.
    #[command(mut_arg("certificate", |serial| serial.required(true)))]
    Choose(About),
    /// List what you have signed, newest first. Needs otp.
    History {
        #[command(flatten)]
        connection: Connection,
        /// Also save each signing's receipt there, for `muhar audit verify-receipt`.
        #[arg(long, value_name = "DIR")]
        receipts: Option<PathBuf>,
    },
}

#[derive(Args)]
pub(crate) struct About {
    #[command(flatten)]
    connection: Connection,
    /// Its serial number [default: the one that signs; to revoke, your only current one].
    #[arg(long, value_name = "SERIAL")]
    certificate: Option<String>,
}

pub(super) async fn run(command: Command) -> Result<()> {
    match command {
        Command::ChangePin(about) => {
            let signer = Signer::open(about.connection).await?;
            let old = signer.secrets.pin()?;
            let new = signer.secrets.new_pin("New signing PIN")?;
            let portal = signer.log_in(Purpose::ChangePin).await?;
            let own = pick(&portal, about.certificate, false).await?;
            portal.change_pin(&own, old, new).await?;
            let serial = own.summary.serial;
            print([format!("The PIN of certificate {serial} is changed.")])
        }
        Command::ResetPin(about) => {
            let mut signer = Signer::open(about.connection).await?;
            signer.secrets.take_pin_as_new();
            let new = signer.secrets.new_pin("New signing PIN")?;
            let portal = signer.log_in(Purpose::ResetPin).await?;
            let own = pick(&portal, about.certificate, false).await?;
            portal.reset_pin(&own, new).await?;
            let serial = own.summary.serial;
            print([format!("The PIN of certificate {serial} is reset.")])
        }
        Command::RevocationCode(connection) => {
            let signer = Signer::open(connection).await?;
            signer.log_in(Purpose::RevocationCode).await?;
            let code = revocation_code(&signer.session).await?;
            eprintln!("{KEEP_THE_CODE}");
            print([code])
        }
        Command::Revoke {
            about,
            reason,
            with_code,
        } => revoke(about, reason, with_code).await,
        Command::ChangeKycPin(connection) => {
            set_kyc_pin(Signer::open(connection).await?, Purpose::ChangeKycPin).await?;
            print(["Your KYC PIN is changed.".into()])
        }
        Command::SetKycPin(connection) => {
            let mut signer = Signer::open(connection).await?;
            signer.secrets.take_pin_as_new();
            set_kyc_pin(signer, Purpose::Activate).await?;
            print(["Your KYC PIN is set.".into()])
        }
        Command::Certificates { connection, out } => {
            certificates(Signer::open(connection).await?, out).await
        }
        Command::Choose(about) => {
            let signer = Signer::open(about.connection).await?;
            let portal = signer.log_in(Purpose::Portal).await?;
            let own = pick(&portal, about.certificate, true).await?;
            portal.choose(&own).await?;
            let serial = own.summary.serial;
            print([format!("Your signatures now use certificate {serial}.")])
        }
        Command::History {
            connection,
            receipts,
        } => history(Signer::open(connection).await?, receipts).await,
    }
}

async fn revoke(about: About, reason: Reason, with_code: bool) -> Result<()> {
    let signer = Signer::open(about.connection).await?;
    let factors = match with_code {
        true => Factors {
            purpose: Purpose::Revoke,
            pin: None,
            second: Second::RevocationCode(signer.secrets.revocation_code()?),
        },
        false => signer.factors(Purpose::Revoke).await?,
    };
    let portal = Portal::log_in(&signer.session, factors, None).await?;
    let own = pick(&portal, about.certificate, true).await?;
    let question = plain(&line(&own)) + "\nDestroy its key? This cannot be undone.";
    ensure!(signer.secrets.confirm(&question)?, "nothing was revoked");
    portal.revoke(&own, reason).await?;
    print([format!(
        "Certificate {} is revoked, and its key is destroyed.",
        own.summary.serial
    )])
}

async fn set_kyc_pin(signer: Signer, purpose: Purpose) -> Result<()> {
    let new = signer.secrets.new_pin("New KYC PIN")?;
    Portal::log_in(&signer.session, signer.factors(purpose).await?, Some(new)).await?;
    Ok(())
}

async fn certificates(signer: Signer, out: Option<PathBuf>) -> Result<()> {
    let all = signer.log_in(Purpose::Portal).await?.certificates().await?;
    if all.is_empty() {
        eprintln!("You have no certificate. `muhar signer renew` gets one.");
    }
    for own in all {
        print([line(&own)])?;
        if let Some(folder) = &out {
            let path = folder.join(format!("{}.pem", own.summary.serial));
            muhar_files::rewrite(&path, own.certificate.to_pem())?;
        }
    }
    Ok(())
}

async fn history(signer: Signer, receipts: Option<PathBuf>) -> Result<()> {
    let (portal, mut before) = (signer.log_in(Purpose::Portal).await?, None);
    loop {
        let page = portal.history(before.clone()).await?;
        for signing in page.signings {
            let time = in_ist(signing.time).strftime("%Y-%m-%d %H:%M:%S IST");
            let (asp, txn, res_code) = (signing.asp_name, signing.txn, signing.res_code);
            print([format!("{time}  {asp}, txn {txn}, resCode {res_code}")])?;
            for document in signing.documents {
                print([format!("    {}  {}", document.hash, document.info)])?;
            }
            if let Some(folder) = &receipts {
                let receipt = portal.receipt(signing.place.clone()).await;
                let receipt = receipt.context("cannot fetch its receipt")?;
                let json = serde_json::to_string_pretty(&receipt)?;
                muhar_files::replace(&folder.join(format!("{res_code}.json")), json)?;
            }
            before = Some(signing.place);
        }
        if before.is_none() {
            eprintln!("You have not signed anything yet.");
        }
        if !page.has_more {
            return Ok(());
        }
    }
}

/// What `--certificate` means. With `must_name`, it does not guess among several.
async fn pick(
    portal: &Portal<'_>,
    serial: Option<String>,
    must_name: bool,
) -> Result<OwnCertificate> {
    let mut all = portal.certificates().await?;
    all.retain(OwnCertificate::is_current);
    ensure!(!all.is_empty(), "you have no current certificate");
    let wanted = serial.map(|serial| serial.trim().replace([':', ' '], "").to_lowercase());
    let position = match &wanted {
        Some(serial) => all.iter().position(|own| own.summary.serial == *serial),
        None if all.len() == 1 => Some(0),
        None => all.iter().position(|own| own.held.is_chosen && !must_name),
    };
    let Some(position) = position else {
        let lines: Vec<_> = all.iter().map(|own| plain(&line(own))).collect();
        let lines = lines.join("\n");
        bail!("nothing was changed; name one of these with --certificate:\n{lines}");
    };
    Ok(all.swap_remove(position))
}

fn line(OwnCertificate { summary, held, .. }: &OwnCertificate) -> String {
    let chosen = match held.is_chosen {
        true => "; signs by default",
        false => "",
    };
    format!(
        "{}  {:<9}  {}, {}, {}{chosen}",
        summary.serial, held.status, summary.name, summary.key, summary.validity
    )
}
