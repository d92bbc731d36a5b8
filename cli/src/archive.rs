//! `muhar audit archive`.

use anyhow::{Context, Result, ensure};
use muhar_archive::{Archive, Archived, Checked};
use muhar_audit_writer::StoredLog;
use muhar_lifecycle::AnySettings;
use muhar_terminal::{print, progress_bar};

/// With its `keep_days`.
pub(crate) fn require_archive(settings: &AnySettings) -> Result<(Archive, u16)> {
    let own = settings.audit.archive.as_ref();
    let own = own.context("the settings have no [audit.archive]; see docs/archive.md")?;
    Ok((Archive::open("audit.archive", own)?, own.keep_days))
}

/// One log's fault does not keep the others waiting.
pub(crate) async fn run(settings: &AnySettings, only_checks: bool) -> Result<()> {
    let ((archive, keep_days), store) = (require_archive(settings)?, settings.store().await?);
    ensure!(
        store.has_table("audit_stretches").await?,
        "the database is an earlier release's; start the service once, which migrates it"
    );
    let mut failed = Vec::new();
    for published in StoredLog::published(&store).await? {
        let log = StoredLog::new(&store, published.log);
        let outcome = match only_checks {
            true => check(&archive, &log).await,
            false => take(&archive, &log, keep_days).await,
        };
        match outcome {
            Ok(line) => print([format!("{}: {line}", log.name())])?,
            Err(error) => failed.push(format!("{}: {error:#}", log.name())),
        }
    }
    ensure!(failed.is_empty(), "{}", failed.join("\n"));
    Ok(())
}

async fn take(archive: &Archive, log: &StoredLog, keep_days: u16) -> Result<String> {
    let mut progress = progress_bar("Archiving")?;
    let Archived { copied, deleted } = archive.take(log, keep_days, &mut progress).await?;
    Ok(format!(
        "the archive has {copied} entries, and {deleted} of them have left the database."
    ))
}

async fn check(archive: &Archive, log: &StoredLog) -> Result<String> {
    let Checked { entries, faults } = archive.check(log, &mut progress_bar("Checking")?).await?;
    ensure!(
        faults.is_empty(),
        "{}",
        faults.join(&format!("\n{}: ", log.name()))
    );
    Ok(format!(
        "the {entries} entries that have left the database are intact."
    ))
}
