//! `muhar signer`: what the pages do, through the same endpoints, with no code from the KMS.

mod account;
mod approve;
mod enrol;
mod errand;
mod portal;
mod secrets;
mod session;

use anyhow::Result;
use clap::Subcommand;
pub(crate) use enrol::Algorithm;

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Get a certificate and set its PIN. Prints the txnrsp value for the ASP.
    Enrol(enrol::Arguments),
    /// Sign a waiting transaction's documents.
    Approve(approve::Arguments),
    /// Get a new key and certificate, with no application. Needs kyc_pin, otp and new_pin.
    Renew(enrol::NewKey),
    #[command(flatten)]
    Portal(portal::Command),
    #[command(flatten)]
    Account(account::Command),
}

pub(crate) async fn run(command: Command) -> Result<()> {
    match command {
        Command::Enrol(arguments) => enrol::run(arguments).await,
        Command::Approve(arguments) => approve::run(arguments).await,
        Command::Renew(key) => enrol::renew(key).await,
        Command::Account(command) => account::run(command).await,
        Command::Portal(command) => portal::run(command).await,
    }
}
