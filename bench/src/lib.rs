//! The benchmark, which runs within `muhar bench`. `docs/performance.md` gives the method.

mod cpu;
mod floor;
mod installation;
mod latency;
pub mod load;
mod memory;
pub mod past;
mod phases;
mod second_process;
mod stored_keys;
mod timing;

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result};
pub use floor::serve_floor;
use floor::{Floor, Task};
use installation::Installation;
pub use installation::Options;
use memory::Memory;
use muhar_demo::{Folder, Supervisor};
use muhar_network::Stop;
use serde_json::{Value, json};
pub use stored_keys::store_keys;
use timing::{Timing, rounded};

/// Of load, between two trials of the floor.
const TURN: Duration = Duration::from_secs(2);

/// Measures a scratch installation, made in `dir`, and gives the figures.
pub async fn run(dir: &Path, options: &Options) -> Result<Value> {
    let stop = Stop::on_signal()?;
    let scratch = tempfile::tempdir_in(dir).context("--dir")?;
    let folder = Folder::lock(scratch.path())?;
    let mut supervisor = Supervisor::new(&folder, stop.clone());
    let figures = tokio::select! {
        figures = measure(&folder, &mut supervisor, options) => figures,
        () = stop.wait() => Err(anyhow::anyhow!("the benchmark was stopped")),
    };
    supervisor.stop().await;
    figures
}

async fn measure(
    folder: &Folder,
    supervisor: &mut Supervisor<'_>,
    options: &Options,
) -> Result<Value> {
    let esp = Installation::build(folder, supervisor, options).await?;
    eprintln!("Finding the floor's best number of threads.");
    let mut floor = Floor::start(folder, options.sam).await?;
    let memory = Memory::new(&esp.processes, floor.tuning.growth_bytes)?;
    let (seconds, began) = (options.seconds, jiff::Timestamp::now());

    eprintln!("Measuring the SAM.");
    let (_, sam) = compare(&esp, &mut floor, Task::Sam, seconds, || Ok(())).await?;
    eprintln!("Measuring whole transactions.");
    let mut readings = Vec::new();
    let read = || memory.now(esp.signings()).map(|now| readings.push(now));
    let (peak, transaction) = compare(&esp, &mut floor, Task::Transaction, seconds, read).await?;
    let last = readings.len() - 1;
    let memory_mb = memory.summary(esp.signings(), readings[last / 2], readings[last])?;
    let receipts = phases::receipts(&esp).await?;
    eprintln!("Measuring at half of the peak, and at three times the peak.");
    let time = Duration::from_secs(seconds.into());
    let half = phases::open(&esp, time, peak / 2.0).await?;
    // The machine's speed drifts, so overload is held against the peak just before it and just after.
    let mut beside = phases::closed(&esp, time / 5, 2.0 * peak).await?;
    let overload = phases::open(&esp, time, peak * 3.0).await?;
    beside.add(phases::closed(&esp, time / 5, 2.0 * peak).await?);
    let useful = overload.submits.per_second();
    Ok(json!({
        "work": {
            "algorithm": options.algorithm,
            "documents": options.documents,
            "signature": options.signature,
            "one_time": options.is_one_time,
            "latency_ms": options.latency,
            "hosting": options.hosting,
            "sam": options.sam,
            "database": if options.database.is_some() { "postgresql" } else { "sqlite" },
            "keys": esp.stored_keys,
            "entries": options.entries,
            "transactions": options.transactions,
            "cores": std::thread::available_parallelism()?.get(),
            "signatures_verified": esp.verified(),
        },
        "start_seconds": rounded(esp.start.as_secs_f64()),
        "receipt_p50_ms": receipts.percentile(50),
        "bytes_per_transaction": past::bytes_per_transaction(folder, began).await?,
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
            "useful_ratio": rounded(useful / beside.per_second()),
            "failed": overload.failed,
            "kms_peak_mb": memory.kms_peak()?,
            "shed_p50_ms": overload.shed.percentile(50),
            "shed_p99_ms": overload.shed.percentile(99),
        },
        "memory_mb": memory_mb,
    }))
}

/// The load and its floor take turns, so that both meet the same noise on the machine. Gives the load's
/// rate, and the figures.
async fn compare(
    esp: &Installation,
    floor: &mut Floor,
    task: Task,
    seconds: u16,
    mut between: impl FnMut() -> Result<()>,
) -> Result<(f64, Value)> {
    let run = async |time, most| match task {
        Task::Sam => phases::sam(esp, time, most).await,
        Task::Transaction => phases::closed(esp, time, most).await,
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
        "cpu_percent": timing.ticks.percentages(),
    });
    Ok((rate, figures))
}
