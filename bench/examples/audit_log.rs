//! Grows a real log on SQLite to a million entries, and times each operation along the way.
//!
//! `cargo run --release -p muhar-bench --example audit_log`

use std::path::{Path, PathBuf};
use std::time::Instant;
use std::{env, fs, process};

use anyhow::{Context, Result, ensure};
use jiff::{SignedDuration, Timestamp};
use muhar_audit::{Entry, Event};
use muhar_audit_writer::{ARCHIVE_TABLES, Log, Settings, StoredLog, TABLES, export};
use muhar_database::{Schema, Store};
use muhar_protocol::{
    CeremonyId, CertificateId, Digest, DocHash, Document, KeyId, ResCode, SignatureType,
};
use muhar_verifier::{Keys, verify};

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
    let (mut signings, mut res_codes) = (0, Vec::new());
    for size in [2_000, 100_000, 1_000_000] {
        while stored_log.size().await? < size {
            let batch: Vec<_> = (signings..signings + 500).flat_map(signing).collect();
            res_codes.extend(batch[0].res_code);
            log.commit([], batch).await?;
            signings += 500;
        }
        log.finish().await?;
        let append =
            median(async |_| Ok(log.record(Entry::by_operator(Event::Started)).await?)).await?;
        log.finish().await?;
        let receipt = median(async |round| {
            StoredLog::receipt_for(&store, res_codes[round * res_codes.len() / ROUNDS])
                .await?
                .map(drop)
                .context("no receipt")
        })
        .await?;
        let start = median(async |_| Log::open(&settings, None, &store).await.map(drop)).await?;
        println!("{size:>9}  {append:>6.2}  {start:>8.2}  {receipt:>7.2}");
    }

    let (out, started) = (folder.path().join("export"), Instant::now());
    export(&stored_log, &out, None, &mut |_, _| {}).await?;
    let megabytes = fs::metadata(out.join("entries.jsonl"))?.len() >> 20;
    println!(
        "export: {:.1} s, {megabytes} MB",
        started.elapsed().as_secs_f64()
    );
    ensure!(
        process::Command::new(env::current_exe()?)
            .arg(out)
            .status()?
            .success()
    );
    Ok(())
}

const ROUNDS: usize = 101;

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

/// A hundred a second, each by a key of its own, which is the most for the rules to remember.
fn signing(number: i64) -> [Entry; 2] {
    let time = Timestamp::constant(1_900_000_000, 0) + SignedDuration::from_millis(10 * number);
    let mut entry = Entry::new(Event::PinChecked, "kms:0123456789abcdef", time)
        .ceremony(CeremonyId::random())
        .key_id(KeyId::random())
        .certificate_id(CertificateId::random())
        .res_code(ResCode::random())
        .approval(Digest::random())
        .documents(vec![Document {
            id: 1,
            hash: DocHash::random(),
            signature_type: SignatureType::Pkcs7,
        }])
        .revision(1);
    entry.account = format!("holder{number}").parse().ok();
    (entry.asp, entry.txn) = (
        "example-bank".parse().ok(),
        ResCode::random().to_string().parse().ok(),
    );
    [
        entry.clone().failures(0),
        Entry {
            event: Event::Signed,
            ..entry
        }
        .signatures(vec![Digest::random()]),
    ]
}

fn time_verify(folder: PathBuf) -> Result<()> {
    let (keys, started) = (Keys::read(&[folder.join("key")])?, Instant::now());
    let verdict = verify(&[folder], &keys, &[], &mut |_, _| {}, &mut |_| {})?;
    ensure!(verdict.is_sound() && verdict.signatures >= 499_000);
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
