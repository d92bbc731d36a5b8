//! The verbs of `muhar signer` for second factors.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use clap::{Subcommand, ValueEnum};
use muhar_esign::KeyRegistration;
use muhar_esign::time::in_ist;
use muhar_pki::PrivateKey;
use muhar_protocol::{AccessToken, AspId, Purpose};
use muhar_signer::Account;
use muhar_terminal::print;
use serde::Serialize;
use serde_json::Value;

use super::login::{Channel, Connection, Signer};
use crate::algorithm::Algorithm;

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Have a one-time code sent, for a script to give as otp afterwards.
    SendCode {
        #[command(flatten)]
        connection: Connection,
        /// What it is for: enrol, sign, sign-once, portal, waiting, manage, activate, change-pin, reset-pin, revoke, revocation-code, bind-passkey, unbind-passkey or change-kyc-pin.
        #[arg(long)]
        purpose: Purpose,
        /// How to send it.
        #[arg(long, default_value = "sms")]
        by: Channel,
        /// The waiting transaction, for sign and sign-once.
        #[arg(long, value_name = "B64", required_if_eq_any = [("purpose", "sign"), ("purpose", "sign-once")])]
        txnref: Option<String>,
    },
    /// List the transactions that name you and wait for you, each with its txnref.
    Waiting(Connection),
    /// Show your second factors. Needs kyc_pin and otp.
    Factors(Connection),
    /// Make a key, and register it as a second factor for three years. Needs kyc_pin and otp.
    AddKey {
        #[command(flatten)]
        connection: Connection,
        /// A new file for the key. Whoever can read it has your second factor.
        #[arg(long, value_name = "FILE")]
        out: PathBuf,
        /// The kind of key.
        #[arg(long, default_value = "ecdsa", ignore_case = true)]
        algorithm: Algorithm,
    },
    /// Make an access token. It lapses after three months unused. Needs kyc_pin and otp.
    AddToken {
        #[command(flatten)]
        connection: Connection,
        /// A new file for the token. Whoever can read it has your second factor.
        #[arg(long, value_name = "FILE")]
        out: PathBuf,
        /// What your account's page calls it.
        #[arg(long, value_name = "NAME", default_value = "muhar signer")]
        device: String,
        /// Make it for this other ESP, which reads your account here. It then works nowhere else.
        #[arg(long, value_name = "ID")]
        esp: Option<AspId>,
    },
    /// Remove a second factor. Needs kyc_pin and otp.
    RemoveFactor {
        /// Which one.
        factor: Removable,
        #[command(flatten)]
        connection: Connection,
    },
}

#[derive(Clone, Copy, Serialize, ValueEnum)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Removable {
    Totp,
    Email,
    Passkey,
    Key,
    Token,
}

pub(super) async fn run(command: Command) -> Result<()> {
    let account = match command {
        Command::SendCode {
            connection,
            purpose,
            by,
            txnref,
        } => {
            let mut signer = Signer::open(connection).await?;
            signer.txnref = txnref;
            return signer.request_code(purpose, by, None).await;
        }
        Command::Waiting(connection) => return waiting(Signer::open(connection).await?).await,
        Command::Factors(connection) => Account(&log_in(connection).await?.session).show().await?,
        Command::RemoveFactor { factor, connection } => {
            let signer = log_in(connection).await?;
            Account(&signer.session).remove(factor).await?
        }
        Command::AddKey {
            connection,
            out,
            algorithm,
        } => {
            ensure!(
                !matches!(algorithm, Algorithm::Rsa3072),
                "--algorithm: eSign does not permit RSA-3072 for this"
            );
            muhar_files::ensure_absent(&out).context("--out")?;
            let key = PrivateKey::generate(algorithm.into())?;
            let signer = log_in(connection).await?;
            let consents = signer.secrets.confirm(KeyRegistration::CONSENT)?;
            ensure!(consents, "no key was registered");
            let account = Account(&signer.session);
            let registration = account.key_registration(&key)?;
            save_and_add(&out, &key.to_pem()?, account.add_key(&registration)).await?
        }
        Command::AddToken {
            connection,
            out,
            device,
            esp,
        } => {
            muhar_files::ensure_absent(&out).context("--out")?;
            let (token, signer) = (AccessToken::random(), log_in(connection).await?);
            let account = Account(&signer.session);
            let add = account.add_token(&token, &device, esp);
            save_and_add(&out, &token.reveal(), add).await?
        }
    };
    show(&account)
}

async fn waiting(signer: Signer) -> Result<()> {
    let factors = signer.factors(Purpose::Waiting).await?;
    let all = muhar_signer::waiting(&signer.session, factors).await?;
    if all.is_empty() {
        eprintln!("Nothing is waiting for you.");
    }
    for each in all {
        let end = in_ist(each.expires).strftime("%Y-%m-%d %H:%M IST");
        print([format!("{}  {}, until {end}", each.txnref, each.asp_name)])?;
        for document in each.documents {
            print([format!("    {}  {}", document.hash, document.info)])?;
        }
    }
    Ok(())
}

async fn log_in(connection: Connection) -> Result<Signer> {
    let signer = Signer::open(connection).await?;
    signer.log_in(Purpose::Manage).await?;
    Ok(signer)
}

/// The file is written first, so that the account never has a factor that its holder lacks.
async fn save_and_add(
    path: &Path,
    secret: &str,
    add: impl Future<Output = Result<Value>>,
) -> Result<Value> {
    muhar_files::write_new_private(path, secret).context("--out")?;
    let path = path.display();
    add.await.with_context(|| {
        format!("{path} is saved, but may not be registered; `muhar signer factors` tells")
    })
}

fn show(account: &Value) -> Result<()> {
    let text = |value: &Value| value.as_str().map(String::from);
    let until = |time: &Value| {
        let time = time.as_str()?.parse().ok()?;
        Some(format!("until {}", in_ist(time).date()))
    };
    let describe = |token: &Value| {
        let (device, end) = (text(&token["device"])?, until(&token["ends"])?);
        let esp = text(&token["esp"]).map(|esp| format!(", only at {esp}"));
        Some(format!("{device}, {end}{}", esp.unwrap_or_default()))
    };
    let token = Some(&account["tokens"][0]).filter(|token| token["is_live"] == true);
    let lines = [
        ("sms", text(&account["data"]["mobile"])),
        ("email", text(&account["email"])),
        ("totp", (account["totp"] == true).then(|| "set up".into())),
        ("passkey", until(&account["passkey"])),
        ("key", until(&account["key"])),
        ("token", token.and_then(describe)),
    ];
    print(lines.map(|(factor, state)| format!("{factor:<9}{}", state.as_deref().unwrap_or("none"))))
}
