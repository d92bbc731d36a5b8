//! The verbs of `muhar signer` for second factors. They are the reference for a CA's mobile app.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use clap::{Subcommand, ValueEnum};
use jiff::Timestamp;
use muhar_esign::time::in_ist;
use muhar_esign::{KeyRegistration, SignerId, XmlDraft};
use muhar_pki::PrivateKey;
use muhar_protocol::{AccessToken, AspId, Purpose};
use muhar_signer_api::ListWaiting;
use muhar_terminal::{confirm, print};
use serde::Serialize;
use serde_json::{Value, json};

use super::portal::Portal;
use super::session::{Channel, Connection, Session};
use super::{Algorithm, errand};

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Have a one-time code sent, for a script to give as otp afterwards.
    SendCode {
        #[command(flatten)]
        connection: Connection,
        /// What it is for: enrol, sign, sign-once, portal, waiting, manage, activate, change-pin, reset-pin, revoke, revocation-code or change-kyc-pin.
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
            let mut session = Session::open(connection).await?;
            session.txnref = txnref;
            return session.request_code(purpose, by, None).await;
        }
        Command::Waiting(connection) => return waiting(Session::open(connection).await?).await,
        Command::Factors(connection) => {
            manage(&log_in(connection).await?, json!({ "show": {} })).await?
        }
        Command::RemoveFactor { factor, connection } => {
            manage(
                &log_in(connection).await?,
                json!({ "remove": { "factor": factor } }),
            )
            .await?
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
            let (key, session) = (
                PrivateKey::generate(algorithm.into())?,
                log_in(connection).await?,
            );
            ensure!(
                !session.secrets.can_ask() || confirm(KeyRegistration::CONSENT)?,
                "no key was registered"
            );
            let registration = KeyRegistration {
                signer: SignerId::Username(session.username.clone()),
                key: key.public_key().clone(),
            };
            let xml = XmlDraft::sign(registration.to_xml(Timestamp::now()), &key, None)?;
            add(
                &session,
                &out,
                &key.to_pem()?,
                json!({ "key": { "registration": xml } }),
            )
            .await?
        }
        Command::AddToken {
            connection,
            out,
            device,
            esp,
        } => {
            muhar_files::ensure_absent(&out).context("--out")?;
            let token = AccessToken::random();
            add(
                &log_in(connection).await?,
                &out,
                &token.reveal(),
                json!({ "token": { "token": token, "device": device, "esp": esp } }),
            )
            .await?
        }
    };
    show(&account)
}

async fn waiting(session: Session) -> Result<()> {
    let (factors, begun) = (
        session.factors(Purpose::Waiting).await?,
        session.begin().await?,
    );
    let login = session.login(factors, None, &begun.kyc)?;
    let all = session
        .call(ListWaiting {
            ceremony: begun.ceremony,
            username: session.username.clone(),
            login,
        })
        .await?;
    if all.is_empty() {
        eprintln!("Nothing is waiting for you.");
    }
    for waiting in all {
        print([format!(
            "{}  {}, until {}",
            waiting.txnref,
            waiting.asp_name,
            in_ist(waiting.expires).strftime("%Y-%m-%d %H:%M IST")
        )])?;
        print(
            waiting
                .documents
                .iter()
                .map(|document| format!("    {}  {}", document.hash, document.info)),
        )?;
    }
    Ok(())
}

async fn log_in(connection: Connection) -> Result<Session> {
    Ok(
        Portal::open(Session::open(connection).await?, Purpose::Manage, None)
            .await?
            .session,
    )
}

/// The file is written first, so that the account never has a factor that its holder lacks.
async fn add(session: &Session, path: &Path, secret: &str, addition: Value) -> Result<Value> {
    muhar_files::write_new_private(path, secret).context("--out")?;
    let added = manage(session, json!({ "add": addition })).await;
    added.with_context(|| {
        format!(
            "{} is saved, but may not be registered; `muhar signer factors` tells",
            path.display()
        )
    })
}

async fn manage(session: &Session, step: Value) -> Result<Value> {
    errand::run(session, json!({ "manage": step })).await
}

fn show(account: &Value) -> Result<()> {
    let text = |value: &Value| value.as_str().map(String::from);
    let until = |time: &Value| {
        Some(format!(
            "until {}",
            in_ist(time.as_str()?.parse().ok()?).date()
        ))
    };
    let token = Some(&account["tokens"][0]).filter(|token| token["is_live"] == true);
    let lines = [
        ("sms", text(&account["data"]["mobile"])),
        ("email", text(&account["email"])),
        ("totp", (account["totp"] == true).then(|| "set up".into())),
        ("passkey", until(&account["passkey"])),
        ("key", until(&account["key"])),
        (
            "token",
            token.and_then(|token| {
                let esp = text(&token["esp"])
                    .map(|esp| format!(", only at {esp}"))
                    .unwrap_or_default();
                Some(format!(
                    "{}, {}{esp}",
                    text(&token["device"])?,
                    until(&token["ends"])?
                ))
            }),
        ),
    ];
    print(lines.map(|(factor, state)| format!("{factor:<9}{}", state.as_deref().unwrap_or("none"))))
}
