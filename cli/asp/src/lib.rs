//! An application provider's commands, which `muhar-asp` and `muhar` both have.

mod check;
mod connection;
mod opening;
pub mod pdf;
mod settings;
mod sign;
mod validation;

use std::path::PathBuf;

use anyhow::Result;
use clap::Subcommand;

#[derive(Subcommand)]
pub enum Command {
    /// Have up to five files signed: print the signer's link, wait, and write the results.
    Sign(Box<sign::Arguments>),
    /// Explain, offline, why a request would be refused.
    Check(check::Arguments),
}

pub async fn run(config: Option<PathBuf>, command: Command) -> Result<()> {
    match command {
        Command::Sign(arguments) => sign::run(config, *arguments).await,
        Command::Check(arguments) => check::run(arguments),
    }
}
