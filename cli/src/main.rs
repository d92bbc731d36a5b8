//! The `muhar` command.

mod asp;
mod audit;
mod demo;
mod http;
mod sample;
mod services;
mod signer;
mod terminal;

use clap::Parser;

/// Muhar: remote signing for India's eSign Remote API.
#[derive(Parser)]
#[command(version)]
enum Command {
    /// Set up and run everything on this machine, with a sample application.
    Demo(demo::Arguments),
    /// Enrol and sign from a terminal.
    #[command(subcommand)]
    Signer(signer::Command),
    /// Register the application providers that may call.
    Asp(asp::Arguments),
    /// Export, verify and search the signed logs.
    #[command(subcommand)]
    Audit(audit::Command),
    /// The public server.
    Kms(services::Service<services::Kms>),
    /// The KYC service and its accounts.
    Kyc(services::Service<services::Kyc>),
    /// The certifying authority.
    Ca(services::Service<services::Ca>),
    /// SoftHSM tokens, for trials.
    #[command(subcommand)]
    Softhsm(services::Softhsm),
}

fn main() {
    let command = Command::parse();
    muhar_server::run(async {
        match command {
            Command::Demo(arguments) => demo::run(arguments).await,
            Command::Signer(command) => signer::run(command).await,
            Command::Asp(arguments) => asp::run(arguments).await,
            Command::Audit(command) => audit::run(command).await,
            Command::Kms(service) => services::kms(service).await,
            Command::Kyc(service) => services::kyc(service).await,
            Command::Ca(service) => services::ca(service).await,
            Command::Softhsm(command) => services::softhsm(command),
        }
    })
}
