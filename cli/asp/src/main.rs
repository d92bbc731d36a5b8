//! The `muhar-asp` command.

use std::path::PathBuf;

use anyhow::Result;
use clap::{CommandFactory, Parser, Subcommand};
use muhar_asp_cli::pdf;

/// Muhar's kit for an application provider: has files signed through India's eSign APIs.
#[derive(Parser)]
#[command(name = "muhar-asp", version)]
struct Arguments {
    /// The ASP's settings [default for `sign`: asp.toml, if it is there].
    #[arg(long, global = true, value_name = "FILE")]
    config: Option<PathBuf>,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    #[command(flatten)]
    Asp(muhar_asp_cli::Command),
    /// Prepare a PDF for a signature, embed the answer, make it last, or verify it.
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
        Command::Pdf(command) => pdf::run(config, command).await,
        Command::Completions { shell } => muhar_terminal::complete(shell, Arguments::command()),
    }
}
