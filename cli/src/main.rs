//! The `muhar` command.

mod algorithm;
mod archive;
mod asp;
mod audit;
mod bench;
mod demo;
mod doctor;
mod officer;
mod services;
mod signer;

use clap::{CommandFactory, Parser};
use muhar_asp_cli::pdf;
use muhar_lifecycle::Logs;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Muhar: remote signing for India's eSign Remote API.
///
/// To try it, run `muhar demo`. To install it, each officer runs `muhar officer new`; then each of
/// kyc, ca, kms and muhar-sam holds its `ceremony`, and runs `serve`. `muhar doctor` says what is wrong.
#[derive(Parser)]
#[command(name = "muhar", version)]
enum Command {
    /// Set up and run everything on this machine, with a sample application.
    Demo(demo::Arguments),
    /// Enrol, sign and manage your certificates from a terminal.
    #[command(subcommand)]
    Signer(Box<signer::Command>),
    /// Have files signed as an application provider, or register those that may call.
    Asp(asp::Arguments),
    /// Prepare a PDF for a signature, embed the answer, make it last, or verify it.
    Pdf {
        /// For `verify` and `extend`, an ASP's settings.
        #[arg(long, global = true, value_name = "FILE")]
        config: Option<std::path::PathBuf>,
        #[command(subcommand)]
        command: pdf::Command,
    },
    /// Export, verify and search the signed logs.
    #[command(subcommand)]
    Audit(audit::Command),
    /// An officer's own machine: make a key, sign an order, rehearse a restore.
    #[command(subcommand)]
    Officer(officer::Command),
    /// Check services' tokens, keys, databases, clocks, certificates and peers.
    Doctor(doctor::Arguments),
    /// Measure a scratch installation against the speed of its HSM alone.
    Bench(bench::Arguments),
    /// The public server.
    Kms(services::Service<services::Kms>),
    /// The KYC service and its accounts.
    Kyc(services::Service<services::Kyc>),
    /// The certifying authority.
    Ca(services::Service<services::Ca>),
    /// The device that a resident SAM runs in.
    #[command(name = "device")]
    Device(muhar_device::Arguments),
    /// SoftHSM tokens, for trials.
    #[command(subcommand)]
    Softhsm(services::Softhsm),
    /// Print a shell's completions.
    Completions { shell: clap_complete::Shell },
}

fn main() {
    let command = match Command::parse() {
        Command::Device(arguments) => muhar_device::run(arguments),
        other => other,
    };
    let is_serving = match &command {
        Command::Kms(service) => matches!(service.command, None | Some(services::Kms::Serve)),
        Command::Kyc(service) => matches!(service.command, None | Some(services::Kyc::Serve)),
        Command::Ca(service) => matches!(service.command, None | Some(services::Ca::Serve)),
        _ => false,
    };
    muhar_lifecycle::run(if is_serving { Logs::Json } else { Logs::Plain }, async {
        match command {
            Command::Demo(arguments) => demo::run(arguments).await,
            Command::Signer(command) => signer::run(*command).await,
            Command::Asp(arguments) => asp::run(arguments).await,
            Command::Pdf { config, command } => pdf::run(config, command).await,
            Command::Audit(command) => audit::run(command).await,
            Command::Kms(service) => services::kms(service).await,
            Command::Kyc(service) => services::kyc(service).await,
            Command::Ca(service) => services::ca(service).await,
            Command::Device(_) => unreachable!("it has a runtime of its own"),
            Command::Softhsm(command) => services::softhsm(command),
            Command::Officer(command) => officer::run(command),
            Command::Bench(arguments) => bench::run(arguments).await,
            Command::Doctor(arguments) => doctor::run(arguments),
            Command::Completions { shell } => muhar_terminal::complete(shell, Command::command()),
        }
    })
}
