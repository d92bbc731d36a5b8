//! The Subscriber Authentication Module: the only process that holds the HSM's credentials.
//!
//! Every decision is in [`core`]. The other modules carry its inputs and outputs.

mod core;
mod ledger;
mod service;
mod setup;
mod token;

use std::path::PathBuf;

use clap::{Parser, Subcommand};

/// Muhar's Subscriber Authentication Module: checks PINs and signs with wrapped keys.
#[derive(Parser)]
#[command(version)]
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
    /// Make the master keys, the database and the link's credentials.
    Init,
}

fn main() {
    let arguments = Arguments::parse();
    muhar_server::run(async {
        let settings = setup::Settings::load(&arguments.config)?;
        match arguments.command.unwrap_or(Command::Serve) {
            Command::Serve => setup::serve(settings).await,
            Command::Init => setup::init(settings).await,
        }
    })
}
