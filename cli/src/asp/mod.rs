//! `muhar asp`: an ASP's own commands, and the operator's register of ASPs.

mod register;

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
    #[command(flatten)]
    Own(muhar_asp_cli::Command),
    #[command(flatten)]
    Register(register::Command),
}

pub(crate) async fn run(Arguments { config, command }: Arguments) -> Result<()> {
    match command {
        Command::Own(command) => muhar_asp_cli::run(config, command).await,
        Command::Register(command) => {
            register::run(&config.unwrap_or("kms.toml".into()), command).await
        }
    }
}
