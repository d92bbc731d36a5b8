//! `muhar signer`: what the pages do, through the same endpoints, with no code from the KMS.

mod account;
mod approve;
mod enrol;
mod login;
mod portal;
mod secrets;

use anyhow::{Result, anyhow};
use clap::Subcommand;
use muhar_signer::Refusal;
use muhar_terminal::plain;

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
    let outcome = match command {
        Command::Enrol(arguments) => enrol::run(arguments).await,
        Command::Approve(arguments) => approve::run(arguments).await,
        Command::Renew(key) => enrol::renew(key).await,
        Command::Account(command) => account::run(command).await,
        Command::Portal(command) => portal::run(command).await,
    };
    outcome.map_err(|error| match error.is::<Refusal>() {
        true => anyhow!(plain(&format!("{error:#}"))),
        false => error,
    })
}
