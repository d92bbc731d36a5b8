//! `muhar audit`: the commands that read a service's database, and those of `muhar-verify`.

use std::io::{Write, stdout};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use clap::Subcommand;
use muhar_audit_writer::{Exported, StoredLog};
use muhar_lifecycle::AnySettings;
use muhar_protocol::ResCode;
use muhar_terminal::progress_bar;
use muhar_verify::{exports, receipts};

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Copy a service's log, its checkpoint and its key into a directory.
    Export {
        /// The service's settings file.
        #[arg(long, value_name = "FILE")]
        config: PathBuf,
        #[arg(long, value_name = "DIR")]
        out: PathBuf,
        /// Only the entries after this checkpoint, which is the last export's.
        #[arg(long, value_name = "CHECKPOINT")]
        since: Option<PathBuf>,
    },
    #[command(flatten)]
    Exports(exports::Command),
    /// Print one entry with the proof that it is in the log.
    Receipt {
        /// The service's settings file.
        #[arg(long, value_name = "FILE")]
        config: PathBuf,
        /// The transaction whose signing is wanted.
        #[arg(
            long,
            value_name = "HEX",
            required_unless_present = "seq",
            conflicts_with = "seq"
        )]
        res_code: Option<ResCode>,
        /// Or any entry's number.
        #[arg(long, value_name = "N")]
        seq: Option<u64>,
    },
    #[command(flatten)]
    Receipts(receipts::Command),
    /// Start the log of a further node that shares a token, named by audit.node, and print its key.
    Init {
        /// That node's settings file.
        #[arg(long, value_name = "FILE")]
        config: PathBuf,
    },
}

pub(crate) async fn run(command: Command) -> Result<()> {
    match command {
        Command::Export { config, out, since } => export(&config, &out, since.as_deref()).await,
        Command::Exports(command) => exports::run("muhar audit", command),
        Command::Receipt {
            config,
            res_code,
            seq,
        } => {
            let (store, stored_log) = AnySettings::open_log(&config).await?;
            let receipt = match res_code {
                Some(res_code) => StoredLog::receipt_for(&store, res_code).await?.context(
                    "no signing in this service's logs has that resCode; the SAM's logs have them",
                )?,
                None => {
                    stored_log
                        .receipt(seq.context("give --res-code or --seq")?)
                        .await?
                }
            };
            let json = serde_json::to_string_pretty(&receipt)?;
            Ok(writeln!(stdout(), "{json}")?)
        }
        Command::Receipts(command) => receipts::run(command),
        Command::Init { config } => {
            let key = AnySettings::create_log(&config).await?;
            Ok(writeln!(stdout(), "{key}")?)
        }
    }
}

async fn export(config: &Path, out: &Path, since: Option<&Path>) -> Result<()> {
    let (_, stored_log) = AnySettings::open_log(config).await?;
    let exported =
        muhar_audit_writer::export(&stored_log, out, since, &mut progress_bar("Exporting")?).await;
    let Exported {
        first,
        end,
        uncovered,
    } = exported?;
    let (count, out) = (end - first, out.display());
    let line = format!("Wrote {count} entries, from entry {first} on, to {out}.");
    writeln!(stdout(), "{line}")?;
    if uncovered > 0 {
        eprintln!(
            "{uncovered} more wait for a checkpoint, which the service signs when it next runs."
        );
    }
    Ok(())
}
