//! The Subscriber Authentication Module: one process with the HSM's credentials, or a device's host.
//!
//! Every decision is in [`muhar_sam_core`]. This program carries its inputs and outputs.

mod calls;
mod catch_up;
mod expiry;
mod in_process;
mod ledger;
mod operator;
mod resident;
mod service;
mod setup;
mod spare_keys;
mod writes;

use std::path::PathBuf;

use clap::{CommandFactory, Parser, Subcommand};
use muhar_lifecycle::{Logs, Node};
use muhar_protocol::Username;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Muhar's Subscriber Authentication Module: checks PINs and signs with wrapped keys.
///
/// A new SAM needs a token or a device, a settings file and `ceremony`; then `serve`. `doctor` says what is wrong.
#[derive(Parser)]
#[command(name = "muhar-sam", version)]
struct Arguments {
    /// The settings file.
    #[arg(long, global = true, value_name = "FILE", default_value = "sam.toml")]
    config: PathBuf,
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(Subcommand)]
enum Command {
    /// Answer the KMS until stopped (the default).
    Serve,
    #[command(flatten)]
    Node(muhar_lifecycle::Command),
    /// Show an account's keys: Certificate ID, standing, serial number and expiry.
    Keys { username: Username },
    /// Have every revocation and suspension sent again, to a CA that was restored.
    Renotify,
    /// Make the key and certificate by which a device on another host knows this one.
    Pair,
    /// Print a shell's completions.
    Completions { shell: clap_complete::Shell },
}

fn main() {
    let Arguments { config, command } = Arguments::parse();
    let command = command.unwrap_or(Command::Serve);
    let logs = match command {
        Command::Serve => Logs::Json,
        _ => Logs::Plain,
    };
    muhar_lifecycle::run(logs, async {
        let settings = || setup::Settings::load(&config);
        match command {
            Command::Serve => setup::serve(settings()?).await,
            Command::Node(command) => command.run(&settings()?).await,
            Command::Keys { username } => {
                let list = async |node: &Node| operator::list_keys(node, &username).await;
                Node::with(&settings()?, list).await
            }
            Command::Renotify => Node::with(&settings()?, operator::renotify).await,
            Command::Pair => settings()?.pair(),
            Command::Completions { shell } => muhar_terminal::complete(shell, Arguments::command()),
        }
    })
}
