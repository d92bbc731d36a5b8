//! `muhar asp`: an ASP's own commands, and the operator's register of ASPs.

mod check;
mod connection;
mod pending;
mod register;
mod sign;
pub(crate) mod viewer;

use std::path::PathBuf;

use anyhow::Result;
use clap::{Args, Subcommand};

#[derive(Args)]
pub(crate) struct Arguments {
    /// The KMS's settings [default: kms.toml]. For `sign`, the ASP's [default: asp.toml, if it is there].
    #[arg(long, global = true, value_name = "FILE")]
    config: Option<PathBuf>,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Have up to five files signed: print the signer's link, wait, and write the results.
    Sign(Box<sign::Arguments>),
    /// Explain, offline, why a request would be refused.
    Check(check::Arguments),
    #[command(flatten)]
    Register(register::Command),
}

pub(crate) async fn run(Arguments { config, command }: Arguments) -> Result<()> {
    match command {
        Command::Sign(arguments) => sign::run(config, *arguments).await,
        Command::Check(arguments) => check::run(arguments),
        Command::Register(command) => {
            register::run(&config.unwrap_or("kms.toml".into()), command).await
        }
    }
}
