//! The `muhar-verify` command.

use anyhow::Result;
use clap::{CommandFactory, Parser};
use muhar_verify::{exports, receipts};

/// Verifies and searches the exported logs of Muhar's services, and checks receipts, offline.
#[derive(Parser)]
#[command(name = "muhar-verify", version)]
enum Command {
    #[command(flatten)]
    Exports(exports::Command),
    #[command(flatten)]
    Receipts(receipts::Command),
    /// Print a shell's completions.
    Completions { shell: clap_complete::Shell },
}

fn main() {
    muhar_terminal::exit(run(Command::parse()))
}

fn run(command: Command) -> Result<()> {
    muhar_terminal::begin()?;
    match command {
        Command::Exports(command) => exports::run("muhar-verify", command),
        Command::Receipts(command) => receipts::run(command),
        Command::Completions { shell } => muhar_terminal::complete(shell, Command::command()),
    }
}
