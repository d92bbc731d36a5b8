//! Grows a real log on SQLite to ten million entries, and times each operation along the way.
//!
//! `cargo run --release -p muhar-bench --example audit_log`

use std::path::{Path, PathBuf};
use std::time::Instant;
use std::{env, fs, process};

use anyhow::{Context, Result, ensure};
use jiff::{SignedDuration, Timestamp};
use muhar_archive::{Archive, WithArchive};
use muhar_audit::{Entry, Event};
use muhar_audit_writer::{ARCHIVE_TABLES, Log, Settings, StoredLog, TABLES, export};
use muhar_bench::past;
use muhar_database::{Schema, Store};
use muhar_protocol::ResCode;
use muhar_verifier::{Keys, verify};

const SIZES: [u64; 4] = [2_000, 100_000, 1_000_000, 10_000_000];
const ROUNDS: usize = 101;

#[tokio::main]
async fn main() -> Result<()> {
    // Verification runs in a process of its own, so that the peak memory is its own.
    if let Some(folder) = env::args().nth(1) {
        return time_verify(folder.into());
    }
    let folder = tempfile::tempdir()?;
    let settings: Settings = settings_file(folder.path(), "key_file = 'log.key'")?;
    let schema = Schema {
        service: "sam",
        migrations: &[&[TABLES, ARCHIVE_TABLES]],
    };
    let store = Store::create(&settings_file(folder.path(), "file = 'log.db'")?, &schema).await?;
    Log::create(
        &settings,
        None,
        &store,
        Entry::by_operator(Event::Initialised),
    )
    .await?;
    let (log, stored_log) = (
        Log::open(&settings, None, &store).await?,
        settings.stored_log(&store)?,
    );

    println!("  entries  append  start-up  receipt  (medians, ms)");
    let mut signings = 0;
    for size in SIZES {
        while stored_log.size().await? < size {
            let more = (size as u32 / 20).min(10_000);
            log.commit([], (signings..signings + more).flat_map(signing))
                .await?;
            signings += more;
        }
        log.finish().await?;
        let append =
            median(async |_| Ok(log.record(Entry::by_operator(Event::Started)).await?)).await?;
        log.finish().await?;
        let receipt = median(async |round| {
            let found = StoredLog::receipt_for(&store, one_of(signings, round)).await?;
            found.map(drop).context("no receipt")
        })
        .await?;
        let start = median(async |_| Log::open(&settings, None, &store).await.map(drop)).await?;
        println!("{size:>9}  {append:>6.2}  {start:>8.2}  {receipt:>7.2}");
    }

    let place = folder.path().join("archive");
    fs::create_dir(&place)?;
    let archive = Archive::open(
        "archive",
        &settings_file(folder.path(), "folder = 'archive'")?,
    )?;
    timed("archive", archive.take(&stored_log, 0, &mut |_, _| {})).await?;
    let checked = timed(
        "archive --verify",
        archive.check(&stored_log, &mut |_, _| {}),
    )
    .await?;
    ensure!(checked.faults.is_empty());
    let receipt = median(async |round| {
        let listed = StoredLog::receipts_for(&store, one_of(signings, round)).await?;
        ensure!(archive.complete(listed).await?.whole.len() == 1);
        Ok(())
    })
    .await?;
    println!(
        "archived: {} MB, and a receipt takes {receipt:.2} ms",
        bytes_in(&place)? >> 20
    );

    let (whole, out) = (
        WithArchive(&stored_log, &archive),
        folder.path().join("export"),
    );
    timed("export", export(&whole, &out, None, &mut |_, _| {})).await?;
    println!("exported: {} MB", bytes_in(&out)? >> 20);
    ensure!(
        process::Command::new(env::current_exe()?)
            .arg(out)
            .status()?
            .success()
    );
    Ok(())
}

fn one_of(signings: u32, round: usize) -> ResCode {
    past::res_code_of((signings as usize * round / ROUNDS) as u32)
}

async fn timed<T>(what: &str, work: impl Future<Output = Result<T>>) -> Result<T> {
    let started = Instant::now();
    let outcome = work.await?;
    println!("{what}: {:.1} s", started.elapsed().as_secs_f64());
    Ok(outcome)
}

fn bytes_in(path: &Path) -> Result<u64> {
    match path.is_dir() {
        true => fs::read_dir(path)?
            .map(|entry| bytes_in(&entry?.path()))
            .sum(),
        false => Ok(fs::metadata(path)?.len()),
    }
}

async fn median(operation: impl AsyncFn(usize) -> Result<()>) -> Result<f64> {
    let mut times = Vec::new();
    for round in 0..ROUNDS {
        let started = Instant::now();
        operation(round).await?;
        times.push(started.elapsed());
    }
    times.sort();
    Ok(times[ROUNDS / 2].as_secs_f64() * 1000.0)
}

fn settings_file<T: serde::de::DeserializeOwned>(folder: &Path, text: &str) -> Result<T> {
    fs::write(folder.join("settings.toml"), text)?;
    muhar_files::load(&folder.join("settings.toml"))
}

/// A hundred a second, and long enough ago to be archived.
fn signing(number: u32) -> [Entry; 2] {
    let since = SignedDuration::from_millis(10 * i64::from(number));
    past::signing(number, Timestamp::constant(1_700_000_000, 0) + since)
}

fn time_verify(folder: PathBuf) -> Result<()> {
    let (keys, started) = (Keys::read(&[folder.join("key")])?, Instant::now());
    let verdict = verify(&[folder], &keys, &[], &mut |_, _| {}, &mut |_| {})?;
    ensure!(verdict.is_sound() && verdict.signatures >= SIZES[3] / 2 - 1000);
    let status = fs::read_to_string("/proc/self/status")?;
    let peak = status
        .lines()
        .find_map(|line| line.strip_prefix("VmHWM:"))
        .unwrap_or_default()
        .trim();
    println!(
        "verify: {:.1} s, peak memory {peak}",
        started.elapsed().as_secs_f64()
    );
    Ok(())
}
