//! Copies a log into files, as far as its latest checkpoint.

use std::fs::{self, File};
use std::io::{BufWriter, Write};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use muhar_audit::export::{CHECKPOINT, ENTRIES, KEY, Keys, START, SUCCESSION};
use muhar_audit::{Frontier, Progress};
use tlog_tiles::record_hash;

use crate::{Latest, STRETCH, Source};

const PAGE: u64 = 16 * STRETCH;

pub struct Exported {
    pub first: u64,
    pub end: u64,
    /// Entries that were left out because no checkpoint covers them yet.
    pub uncovered: u64,
}

/// With `since`, the checkpoint of an earlier export, only the entries after that one are written.
///
/// An earlier export in `out` is replaced only by one that holds all of it.
pub async fn export(
    source: &impl Source,
    out: &Path,
    since: Option<&Path>,
    progress: Progress<'_>,
) -> Result<Exported> {
    let Latest {
        published,
        succession,
        size: stored,
    } = source.latest().await?;
    let (_, keys) = Keys::named_in(succession.as_bytes()).context("the log's stored keys")?;
    let latest = keys.open(published.checkpoint.as_bytes());
    let latest = latest.context("the stored checkpoint")?;
    let frontier_at = async |path: &Path| {
        let old = keys.open_file(path)?;
        let tree = source.tree_at(old.size.min(latest.size)).await?;
        ensure!(
            (tree.size(), tree.root()) == (old.size, old.root),
            "the log does not extend the checkpoint in {}. Export it whole to a new directory: `muhar audit verify --since` then shows whether a restore is the cause",
            path.display()
        );
        Ok(tree)
    };
    let mut tree = match since {
        Some(path) => frontier_at(path).await?,
        None => Frontier::default(),
    };
    let first = tree.size();
    let replaces = out.join(ENTRIES).exists();
    let folder = out.display();
    if replaces {
        ensure!(
            since.is_none(),
            "{folder} holds an export; with --since, choose a new directory"
        );
        let earlier = frontier_at(&out.join(CHECKPOINT)).await;
        earlier.with_context(|| format!("{folder} holds another export"))?;
    }
    let peaks = tree.peaks().iter();
    let peaks: String = peaks.map(|peak| format!("{peak}\n")).collect();

    let draft = out.join(ENTRIES).with_added_extension("new");
    let cannot_write = || format!("cannot write to {folder}");
    let file = fs::create_dir_all(out).and_then(|()| File::create(&draft));
    let mut file = BufWriter::new(file.with_context(cannot_write)?);
    for page in (first - first % STRETCH..latest.size).step_by(PAGE as usize) {
        let end = latest.size.min(page + PAGE);
        for entry in source.lines(page.max(first)..end).await? {
            tree.push(record_hash(entry.as_bytes()));
            writeln!(file, "{entry}").with_context(cannot_write)?;
        }
        progress(tree.size() - first, latest.size - first);
    }
    file.flush()
        .and_then(|()| file.get_ref().sync_all())
        .with_context(cannot_write)?;

    // A damaged log is still written, as evidence, but never over a good copy.
    let is_whole = (tree.size(), tree.root()) == (latest.size, latest.root);
    ensure!(
        is_whole || !replaces,
        "the stored entries do not match their checkpoint; the earlier export is kept, and these are in {}",
        draft.display()
    );
    fs::rename(&draft, out.join(ENTRIES)).with_context(cannot_write)?;
    match first {
        0 if out.join(START).exists() => fs::remove_file(out.join(START))?,
        0 => {}
        _ => fs::write(out.join(START), format!("{first}\n{peaks}"))?,
    }
    // Only a log that has gone over to its standby key needs the note.
    if succession.lines().nth(1) != Some(&published.key) {
        fs::write(out.join(SUCCESSION), succession).with_context(cannot_write)?;
    }
    fs::write(out.join(KEY), published.key + "\n").with_context(cannot_write)?;
    fs::write(out.join(CHECKPOINT), published.checkpoint).with_context(cannot_write)?;
    ensure!(
        is_whole,
        "the stored entries do not match their checkpoint; `muhar audit verify` on this export will show where"
    );
    Ok(Exported {
        first,
        end: latest.size,
        uncovered: stored.saturating_sub(latest.size),
    })
}
