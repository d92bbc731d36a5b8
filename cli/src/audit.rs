//! `muhar audit`: the commands that read a service's database, and those of `muhar-verify`.

use std::io::{Write, stdout};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use clap::Subcommand;
use muhar_archive::{Alone, WithArchive};
use muhar_audit_writer::{Exported, IsArchived, Source, StoredLog, newest};
use muhar_lifecycle::AnySettings;
use muhar_protocol::ResCode;
use muhar_protocol::api::Receipt;
use muhar_terminal::progress_bar;
use muhar_verify::{exports, receipts};

use crate::archive::{self, require_archive};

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
        /// Read only the archive, as of its last run. This needs no database.
        #[arg(long)]
        from_archive: bool,
        /// Where the archive has several histories of the log, the one with this many entries.
        #[arg(long, value_name = "N", requires = "from_archive")]
        size: Option<u64>,
    },
    /// Copy all of a service's logs to its archive, and delete old entries from its database.
    Archive {
        /// The service's settings file.
        #[arg(long, value_name = "FILE")]
        config: PathBuf,
        /// Change nothing, and check every entry that is only in the archive.
        #[arg(long)]
        verify: bool,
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
        Command::Export {
            config,
            out,
            since,
            from_archive,
            size,
        } => {
            let (settings, since) = (muhar_files::load::<AnySettings>(&config)?, since.as_deref());
            if from_archive {
                let (archive, _) = require_archive(&settings)?;
                let log = settings.audit.log_name(settings.service()?)?;
                return export(&Alone::open(&archive, &log, size).await?, &out, since).await;
            }
            let log = settings.audit.stored_log(&settings.store().await?)?;
            match settings.audit.archive {
                Some(_) => {
                    export(
                        &WithArchive(&log, &require_archive(&settings)?.0),
                        &out,
                        since,
                    )
                    .await
                }
                None => export(&log, &out, since).await,
            }
        }
        Command::Archive { config, verify } => {
            let settings = muhar_files::load(&config)?;
            archive::run(&settings, verify).await
        }
        Command::Exports(command) => exports::run("muhar audit", command),
        Command::Receipt {
            config,
            res_code,
            seq,
        } => {
            let receipt = receipt(&muhar_files::load(&config)?, res_code, seq).await?;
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

async fn receipt(
    settings: &AnySettings,
    res_code: Option<ResCode>,
    seq: Option<u64>,
) -> Result<Receipt> {
    let store = settings.store().await?;
    let mut found = match res_code {
        Some(res_code) => StoredLog::receipts_for(&store, res_code).await?,
        None => {
            let seq = seq.context("give --res-code or --seq")?;
            settings.audit.stored_log(&store)?.receipts_at(seq).await?
        }
    };
    if !found.archived.is_empty() {
        let (archive, _) = require_archive(settings).context(IsArchived)?;
        found = archive.complete(found).await?;
    }
    newest(found)?
        .context("no signing in this service's logs has that resCode; the SAM's logs have them")
}

async fn export(source: &impl Source, out: &Path, since: Option<&Path>) -> Result<()> {
    let exported =
        muhar_audit_writer::export(source, out, since, &mut progress_bar("Exporting")?).await;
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
