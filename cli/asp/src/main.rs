//! The `muhar-asp` command.

use std::path::PathBuf;

use anyhow::Result;
use clap::{CommandFactory, Parser, Subcommand};
use muhar_asp_cli::pdf;

/// Muhar's kit for an application provider: has files signed through India's eSign APIs.
#[derive(Parser)]
#[command(name = "muhar-asp", version)]
struct Arguments {
    /// For `sign`, the ASP's settings [default: asp.toml, if it is there].
    #[arg(long, global = true, value_name = "FILE")]
    config: Option<PathBuf>,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    #[command(flatten)]
    Asp(muhar_asp_cli::Command),
    /// Prepare a PDF for a signature, and embed the answer.
    #[command(subcommand)]
    Pdf(pdf::Command),
    /// Print a shell's completions.
    Completions { shell: clap_complete::Shell },
}

#[tokio::main]
async fn main() {
    muhar_terminal::exit(run(Arguments::parse()).await)
}

async fn run(Arguments { config, command }: Arguments) -> Result<()> {
    muhar_terminal::begin()?;
    match command {
        Command::Asp(command) => muhar_asp_cli::run(config, command).await,
        Command::Pdf(command) => pdf::run(command),
        Command::Completions { shell } => muhar_terminal::complete(shell, Arguments::command()),
    }
}
