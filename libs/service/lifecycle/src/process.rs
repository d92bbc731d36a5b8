//! The start and end of a process.

use anyhow::{Context, Result, anyhow};
use muhar_terminal::STOP_WITH_PARENT;
use rustix::process::{self, Signal};

/// How a process writes to standard error.
#[derive(Clone, Copy)]
pub enum Logs {
    /// For a command that a person runs.
    Plain,
    /// For a service: one object to a line.
    Json,
}

/// Runs a program's `main`, and prints its error with the whole chain of causes.
pub fn run(logs: Logs, main: impl Future<Output = Result<()>>) -> ! {
    let runtime = prepare(logs);
    let outcome = match &runtime {
        Ok(runtime) => runtime.block_on(main),
        Err(error) => Err(anyhow!("{error:#}")),
    };
    muhar_terminal::exit(outcome)
}

fn prepare(logs: Logs) -> Result<tokio::runtime::Runtime> {
    muhar_terminal::begin()?;

    if std::env::var_os(STOP_WITH_PARENT).is_some() {
        process::set_parent_process_death_signal(Some(Signal::TERM))?;
    }
    let subscriber = tracing_subscriber::fmt()
        .with_writer(std::io::stderr)
        // It would report a full disk to that same disk, and panic.
        .log_internal_errors(false)
        .with_target(false);
    match logs {
        Logs::Plain => subscriber.with_max_level(tracing::Level::WARN).init(),
        Logs::Json => subscriber
            .json()
            .flatten_event(true)
            .with_span_list(false)
            .init(),
    }
    tokio::runtime::Runtime::new().context("cannot start the runtime")
}
