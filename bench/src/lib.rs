//! `muhar bench`. `docs/performance.md` gives the method.

mod floor;
mod memory;
mod phases;
mod stage;
mod timing;

use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use clap::Args;
use muhar_demo::{Folder, Supervisor};
use muhar_network::Stop;
use muhar_pki::KeyAlgorithm;
use muhar_protocol::{Hosting, SignatureType};
use muhar_terminal::print;
use serde_json::{Value, json};

use self::floor::{Floor, Task};
use self::memory::Watch;
use self::stage::Stage;
use self::timing::{Timing, rounded};
use crate::algorithm::Algorithm;

/// Of load, between two trials of the floor.
const TURN: Duration = Duration::from_secs(2);

#[derive(Args)]
pub(crate) struct Arguments {
    /// Print one JSON object.
    #[arg(long)]
    json: bool,
    /// How long each phase is measured for.
    #[arg(long, value_name = "N", default_value_t = 10, value_parser = clap::value_parser!(u16).range(1..=600))]
    seconds: u16,
    /// Of the subscribers' keys.
    #[arg(long, default_value = "ecdsa", ignore_case = true)]
    algorithm: Algorithm,
    /// In each transaction.
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u8).range(1..=5))]
    documents: u8,
    /// raw, PKCS7, PKCS7pdf or PKCS7complete. The SAM alone is always measured with raw.
    #[arg(long, value_name = "TYPE", default_value = "raw")]
    signature: SignatureType,
    #[arg(long, value_name = "ca|ttp", default_value = "ttp")]
    hosting: Hosting,
    /// How many keys the SAM stores. Up to 1,000 are real and sign; the rest are rows of their size.
    #[arg(long, value_name = "N", default_value_t = 1000, value_parser = clap::value_parser!(u32).range(1..=100_000_000))]
    keys: u32,
    /// Signers at once. A distant HSM needs more, and more sessions.
    #[arg(long, value_name = "N", default_value_t = 64, value_parser = clap::value_parser!(u16).range(1..=256))]
    clients: u16,
    /// An empty PostgreSQL database to use in place of SQLite. Drop it afterwards.
    #[arg(long, value_name = "URL")]
    database: Option<String>,
    /// A file with the [token] table of a blank scratch token for the SAM. Erase the token afterwards.
    #[arg(long, value_name = "FILE")]
    token: Option<PathBuf>,
    /// Where to make the scratch directory, which is on the disk that is measured [default: the system's temporary one].
    #[arg(long, value_name = "DIR")]
    dir: Option<PathBuf>,
    /// The benchmark's own second process, which loads the SAM's module.
    #[arg(long, hide = true)]
    floor_of: Option<PathBuf>,
}

pub(crate) async fn run(arguments: Arguments) -> Result<()> {
    if let Some(settings) = &arguments.floor_of {
        return floor::serve(settings, &arguments).await;
    }
    if cfg!(debug_assertions) {
        eprintln!("This is a debug build, so its figures say little. Build with --release.");
    }
    let stop = Stop::on_signal()?;
    let scratch = tempfile::tempdir_in(arguments.dir.clone().unwrap_or_else(std::env::temp_dir));
    let scratch = anyhow::Context::context(scratch, "--dir")?;
    let folder = Folder::lock(scratch.path())?;
    let mut supervisor = Supervisor::new(&folder, stop.clone());
    let figures = tokio::select! {
        figures = measure(&folder, &mut supervisor, &arguments) => figures,
        () = stop.wait() => Err(anyhow::anyhow!("the benchmark was stopped")),
    };
    supervisor.stop().await;
    let figures = figures?;
    print(if arguments.json {
        vec![figures.to_string()]
    } else {
        lines("", &figures)
    })
}

async fn measure(
    folder: &Folder,
    supervisor: &mut Supervisor<'_>,
    arguments: &Arguments,
) -> Result<Value> {
    let stage = Stage::build(folder, supervisor, arguments).await?;
    eprintln!("Finding the floor's best number of threads.");
    let mut floor = Floor::start(folder).await?;
    let watch = Watch::new(folder, floor.tuning.growth_bytes)?;

    eprintln!("Measuring the SAM.");
    let (_, sam) = compare(&stage, &mut floor, Task::Sam, arguments.seconds, || Ok(())).await?;
    eprintln!("Measuring whole transactions.");
    let mut readings = Vec::new();
    let read = || watch.now(&stage).map(|now| readings.push(now));
    let (peak, transaction) = compare(
        &stage,
        &mut floor,
        Task::Transaction,
        arguments.seconds,
        read,
    )
    .await?;
    let memory = watch.summary(
        &stage,
        [
            readings[(readings.len() - 1) / 2],
            readings[readings.len() - 1],
        ],
    )?;
    eprintln!("Measuring at half of the peak, and at three times the peak.");
    let time = Duration::from_secs(arguments.seconds.into());
    let half = phases::open(&stage, time, peak / 2.0).await?;
    let overload = phases::open(&stage, time, peak * 3.0).await?;
    let useful = overload.submits.per_second();
    Ok(json!({
        "work": {
            "algorithm": KeyAlgorithm::from(arguments.algorithm),
            "documents": arguments.documents,
            "signature": arguments.signature,
            "hosting": arguments.hosting,
            "database": if arguments.database.is_some() { "postgresql" } else { "sqlite" },
            "keys": stage.stored_keys,
            "cores": std::thread::available_parallelism()?.get(),
            "signatures_verified": stage.verified(),
        },
        "start_seconds": rounded(stage.start.as_secs_f64()),
        "sam": sam,
        "transaction": transaction,
        "submit_at_half_load": {
            "p50_ms": half.submits.percentile(50),
            "p99_ms": half.submits.percentile(99),
            "failed": half.failed + half.shed.took.len(),
        },
        "overload": {
            "offered_per_second": rounded(useful + overload.shed.per_second()),
            "useful_per_second": rounded(useful),
            "useful_ratio": rounded(useful / peak),
            "failed": overload.failed,
            "kms_peak_mb": watch.kms_peak()?,
            "shed_p50_ms": overload.shed.percentile(50),
            "shed_p99_ms": overload.shed.percentile(99),
        },
        "memory_mb": memory,
    }))
}

/// The load and its floor take turns, so that both meet the machine in the same moods. Gives the load's
/// rate, and the figures.
async fn compare(
    stage: &Stage,
    floor: &mut Floor,
    task: Task,
    seconds: u16,
    mut between: impl FnMut() -> Result<()>,
) -> Result<(f64, Value)> {
    let run = async |time, most| match task {
        Task::Sam => phases::sam(stage, time, most).await,
        Task::Transaction => phases::closed(stage, time, most).await,
    };
    // Not counted: it makes the connections.
    run(TURN / 4, 0.0).await?;
    let (mut timing, mut floors) = (Timing::default(), vec![floor.measure(task).await?]);
    for _ in 0..u64::from(seconds).div_ceil(TURN.as_secs()) {
        between()?;
        timing.add(run(TURN, floors[0]).await?);
        floors.push(floor.measure(task).await?);
    }
    between()?;
    let (rate, floor_rate) = (
        timing.per_second(),
        floors.iter().sum::<f64>() / floors.len() as f64,
    );
    let figures = json!({
        "per_second": rounded(rate),
        "p50_ms": timing.percentile(50),
        "p99_ms": timing.percentile(99),
        "floor_per_second": rounded(floor_rate),
        "floor_threads": floor.tuning.threads[task as usize],
        "floor_ratio": rounded(rate / floor_rate),
    });
    Ok((rate, figures))
}

/// Each figure under its name in the JSON.
fn lines(name: &str, value: &Value) -> Vec<String> {
    match value.as_object() {
        Some(parts) => parts
            .iter()
            .flat_map(|(key, part)| lines(&format!("{name}{key}."), part))
            .collect(),
        None => vec![format!(
            "{:<36}{}",
            name.trim_end_matches('.'),
            value.to_string().trim_matches('"')
        )],
    }
}
