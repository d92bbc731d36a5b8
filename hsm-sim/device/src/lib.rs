//! The programmable device: the SAM's core in a process of its own, with a token, its PIN and an
//! NVRAM file. It has no database, and answers nothing but the core's commands.

mod device;
mod nvram;
mod settings;

use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::{CommandFactory, Parser, Subcommand};
use muhar_hsm::{Token, Trial};
use muhar_pki::KeyAlgorithm;
use muhar_sam_core::device::{MAX_COMMAND_BYTES, Stage};
use muhar_sam_link::{End, Server};
use muhar_terminal::print;
use rustix::process::{Signal, set_parent_process_death_signal};
use tokio::signal::unix::{SignalKind, signal};

use crate::device::Device;
use crate::nvram::Nvram;
use crate::settings::Settings;

/// Muhar's device: it holds the SAM's keys and makes its decisions, out of its host's reach.
///
/// A new device needs a token, a settings file and `init`; then `serve`.
#[derive(Parser)]
#[command(name = "muhar-device", version)]
pub struct Arguments {
    /// The settings file.
    #[arg(
        long,
        global = true,
        value_name = "FILE",
        default_value = "device.toml"
    )]
    config: PathBuf,
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(Subcommand)]
enum Command {
    /// Answer the SAM's host until stopped (the default).
    Serve,
    /// Try the token, make the NVRAM file and the device's own keys, and print its fingerprint.
    Init,
    /// Print the fingerprint, and whose keys the device holds. It may be running.
    Status,
    /// Print a shell's completions.
    Completions { shell: clap_complete::Shell },
}

pub fn run(arguments: Arguments) -> ! {
    let command = arguments.command.unwrap_or(Command::Serve);
    let outcome = muhar_terminal::begin().and_then(|()| {
        let subscriber = tracing_subscriber::fmt()
            .with_writer(std::io::stderr)
            .with_target(false);
        match command {
            Command::Serve => subscriber.json().flatten_event(true).init(),
            _ => subscriber.with_max_level(tracing::Level::WARN).init(),
        }
        let settings = || Settings::load(&arguments.config);
        // The token's sessions have threads of their own, so one is enough to move frames.
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build()?;
        let outcome = runtime.block_on(async {
            match command {
                Command::Serve => serve(settings()?).await,
                Command::Init => init(settings()?).await,
                Command::Status => {
                    let settings = settings()?;
                    status(&settings, Token::open(&settings.token)?).await
                }
                Command::Completions { shell } => {
                    muhar_terminal::complete(shell, Arguments::command())
                }
            }
        });
        runtime.shutdown_background();
        outcome
    });
    muhar_terminal::exit(outcome)
}

/// It may stop at any instant, since a power cut may (R5).
async fn serve(settings: Settings) -> Result<()> {
    if std::env::var_os(muhar_terminal::STOP_WITH_PARENT).is_some() {
        set_parent_process_death_signal(Some(Signal::TERM))?;
    }
    let (mut terminate, mut interrupt) = (
        signal(SignalKind::terminate())?,
        signal(SignalKind::interrupt())?,
    );
    // It has nothing to reload, and must not end because a service beside it was told to.
    let _hangup = signal(SignalKind::hangup())?;
    let nvram = Nvram::open_alone(&settings.nvram_file)?;
    let token = Token::open(&settings.token)?;
    // Finding out how the token does ECDH can take longer than a signer may be kept waiting.
    token.run(|session| session.suite()).await?;
    let device = Device::new(token.clone(), nvram, &settings.ceremony_file);
    let fingerprint = device.status().await?.fingerprint;
    token.be_prompt();
    let server = Server::bind(&settings.link).await?;
    tracing::info!("listening, as the device {fingerprint}");
    let answer = move |lane, command| device.clone().execute(lane, command);
    tokio::select! {
        never = server.serve(MAX_COMMAND_BYTES, answer) => match never {},
        _ = terminate.recv() => Ok(()),
        _ = interrupt.recv() => Ok(()),
    }
}

async fn init(settings: Settings) -> Result<()> {
    muhar_files::ensure_absent(&settings.nvram_file).context("nvram_file")?;
    let token = Token::open(&settings.token)?;
    let p256 = KeyAlgorithm::P256;
    for trial in [
        Trial::Seal,
        Trial::Agree,
        Trial::Sign(p256),
        Trial::Wrap(p256),
    ] {
        let tried = token.run(move |session| session.attempt(trial)).await;
        tried.with_context(|| format!("the token fails at {}; `muhar-sam doctor`, with this [token] table, finds the settings that it needs", trial.mechanisms()))?;
    }
    if let Some(certificate) = settings.link.create_files(End::Device)? {
        eprintln!("Give {} to the SAM's host.", certificate.display());
    }
    Nvram::create(&settings.nvram_file)?;
    status(&settings, token).await?;
    eprintln!("\nTell each officer the fingerprint yourself, and never through the SAM's host.");
    Ok(())
}

async fn status(settings: &Settings, token: Token) -> Result<()> {
    let nvram = Nvram::open_to_read(&settings.nvram_file)?;
    let status = Device::new(token, nvram, &settings.ceremony_file)
        .status()
        .await?;
    let mut lines = vec![format!("Device      {}", status.fingerprint)];
    match status.installation {
        None => lines.push("State       blank: it awaits a ceremony, a restore or a move".into()),
        Some(installation) => {
            let stage = match status.stage {
                Stage::Serving => "serving",
                Stage::Moving => "in a move",
                Stage::CatchingUp => "in a restore",
            };
            let (records, entries, threshold) = (status.records, status.entries, status.threshold);
            lines.push(format!("Service     sam, installation {installation}"));
            lines.push(format!(
                "State       {stage}, with {records} keys and {entries} log entries"
            ));
            lines.push(format!(
                "Quorum      any {threshold} of {} officers",
                status.officers.len()
            ));
            lines.extend(
                status
                    .officers
                    .iter()
                    .map(|officer| format!("Officer     {officer}")),
            );
        }
    }
    print(lines)
}
