//! Checks exports against their checkpoints, and replays the rules over all of them together.

use std::collections::BTreeMap;
use std::path::PathBuf;

use anyhow::Result;
use muhar_audit::export::Reader;

use crate::ahead::ReadAhead;
use crate::rules::Rules;
use crate::{Checkpoint, Keys, Progress, Record, Verdict};

/// `folders` may hold several logs, and several consecutive exports of each. `visit` sees every
/// entry, in order of time, before the verdict is known.
pub fn verify(
    folders: &[PathBuf],
    keys: &Keys,
    kept: &[Checkpoint],
    progress: Progress<'_>,
    visit: &mut dyn FnMut(&Record),
) -> Result<Verdict> {
    let mut verdict = Verdict::default();
    let logs = open(folders, keys, kept, &mut verdict);
    let (mut done, total) = (0, logs.iter().flatten().map(|reader| reader.bytes).sum());
    let on_read = |bytes| {
        done += bytes;
        progress(done, total);
    };
    std::thread::scope(|threads| {
        let logs = logs.into_iter().map(|log| ReadAhead::start(threads, log));
        replay(logs.collect(), kept, verdict, on_read, visit)
    })
}

fn replay(
    mut logs: Vec<ReadAhead>,
    kept: &[Checkpoint],
    mut verdict: Verdict,
    mut on_read: impl FnMut(u64),
    visit: &mut dyn FnMut(&Record),
) -> Result<Verdict> {
    let mut rules = Rules::default();
    let fronts = logs
        .iter_mut()
        .map(|log| log.next(&mut verdict, &mut on_read));
    let mut fronts = fronts.collect::<Result<Vec<_>>>()?;
    let timed = |(front, at): (&Option<Record>, usize)| Some((front.as_ref()?.time, at));
    while let Some((_, earliest)) = fronts.iter().zip(0..).filter_map(timed).min() {
        let following = logs[earliest].next(&mut verdict, &mut on_read)?;
        if let Some(record) = std::mem::replace(&mut fronts[earliest], following) {
            if verdict.damage.listed.is_empty() {
                rules.apply(&record, &mut verdict);
            }
            if record.is("restored", "ok") {
                let finding = describe_restore(&record, &verdict.logs, kept);
                verdict.restores.add(finding);
            }
            visit(&record);
        }
    }
    rules.finish(&mut verdict);
    if !verdict.damage.listed.is_empty() {
        (verdict.breaches, verdict.notes) = Default::default();
    }
    Ok(verdict)
}

fn describe_restore(record: &Record, logs: &[(Checkpoint, u64)], kept: &[Checkpoint]) -> String {
    let Record { log, seq, time, .. } = record;
    let source = match record.backup {
        Some(made) => format!("a backup of {made:.0}"),
        None => "its database as it stood".into(),
    };
    let officers = record.officers.join(", ");
    let mut words = format!(
        "{log} entry {seq}: at {time:.0}, the officers {officers} restored it from {source}."
    );
    let is_own = |kept: &&Checkpoint| {
        kept.origin.starts_with(&format!("muhar/{log}/"))
            && logs.iter().any(|(own, _)| own.origin == kept.origin)
    };
    match kept.iter().filter(is_own).map(|kept| kept.size).max() {
        Some(size) if size > *seq => {
            words += &format!(
                " If the checkpoint of {size} entries was kept before then, its last {} are lost here, and are only in earlier exports.",
                size - seq
            )
        }
        _ => words += " Any entries that it had from there on are lost.",
    }
    words
}

/// Sorts the exports into logs. Each must begin at the log's start, or at a checkpoint that the
/// auditor holds: otherwise its first entries could have been dropped.
fn open(
    folders: &[PathBuf],
    keys: &Keys,
    kept: &[Checkpoint],
    verdict: &mut Verdict,
) -> Vec<Vec<Reader>> {
    let damage = &mut verdict.damage;
    let mut logs = BTreeMap::<String, Vec<Reader>>::new();
    for folder in folders {
        match Reader::open(folder, keys) {
            Ok(reader) => {
                let origin = reader.checkpoint.origin.clone();
                logs.entry(origin).or_default().push(reader);
            }
            Err(error) => damage.add(format!("{}: {error:#}", folder.display())),
        }
    }
    for stray in kept.iter().filter(|kept| !logs.contains_key(&kept.origin)) {
        let origin = &stray.origin;
        damage.add(format!(
            "the kept checkpoint is of {origin}, and no export is"
        ));
    }
    for (origin, readers) in &mut logs {
        readers.sort_by_key(|reader| (reader.first, reader.checkpoint.size));
        let own = kept.iter().filter(|kept| kept.origin == *origin);
        let own: Vec<_> = own.cloned().collect();
        let mut before: Option<Checkpoint> = None;
        for reader in readers.iter_mut() {
            let is_joined = match &before {
                Some(before) => before.size == reader.first,
                None => reader.first == 0 || own.iter().any(|kept| kept.size == reader.first),
            };
            if !is_joined {
                let (folder, first) = (reader.folder.display(), reader.first);
                damage.add(format!("{folder}: it starts at entry {first}; give the one export that ends there, or that export's checkpoint to --since"));
            }
            let previous = before.replace(reader.checkpoint.clone());
            reader.kept = own.iter().cloned().chain(previous).collect();
        }
        let (first, latest) = (readers[0].first, &readers[readers.len() - 1].checkpoint);
        let exported = first..=latest.size;
        for kept in own.iter().filter(|kept| !exported.contains(&kept.size)) {
            damage.add(format!("{origin}: the kept checkpoint is for {} entries, and the exports run from {first} to {}: they do not extend it", kept.size, latest.size));
        }
        verdict.logs.push((latest.clone(), first));
    }
    logs.into_values().collect()
}
