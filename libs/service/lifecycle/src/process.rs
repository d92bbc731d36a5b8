//! The start and end of a process.

use std::convert::Infallible;
use std::fmt::Display;
use std::io::Write;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use rustix::process::{self, DumpableBehavior, Resource, Rlimit, Signal};
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::{Notify, watch};

/// With this variable set, a process gets SIGTERM when its parent ends.
pub const STOP_WITH_PARENT: &str = "MUHAR_STOP_WITH_PARENT";

/// The exit status after a token has refused its PIN, which tells a supervisor not to try again.
pub const REFUSED: i32 = 77;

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
    let outcome = outcome.and_then(|()| Ok(std::io::stdout().flush()?));
    // A reader that has seen enough, such as `head`, needs no complaint.
    let is_unheard = |error: &&anyhow::Error| {
        error.chain().count() == 1
            && error.downcast_ref().is_some_and(|error: &std::io::Error| {
                error.kind() == std::io::ErrorKind::BrokenPipe
            })
    };
    if let Some(error) = outcome.as_ref().err().filter(|error| !is_unheard(error)) {
        eprintln!("error: {error:#}");
    }
    // `_exit`, because an ordinary exit runs a PKCS#11 module's destructors while the session
    // threads may still be inside it. SoftHSM then frees memory twice.
    signal_hook::low_level::exit(match outcome {
        Ok(()) => 0,
        Err(error) if error.is::<muhar_files::Refused>() => REFUSED,
        Err(_) => 1,
    })
}

fn prepare(logs: Logs) -> Result<tokio::runtime::Runtime> {
    // I9. The limit stops a core file. The flag also stops a core handler, and a debugger that
    // runs as the same user.
    let none = Rlimit {
        current: Some(0),
        maximum: Some(0),
    };
    process::setrlimit(Resource::Core, none)
        .and_then(|()| process::set_dumpable_behavior(DumpableBehavior::NotDumpable))
        .context("cannot turn core dumps off")?;

    // The usual soft limit, 1,024, is below the limit on connections. Failure leaves it as it is.
    let mut files = process::getrlimit(Resource::Nofile);
    files.current = files.maximum;
    let _ = process::setrlimit(Resource::Nofile, files);

    if std::env::var_os(STOP_WITH_PARENT).is_some() {
        process::set_parent_process_death_signal(Some(Signal::TERM))?;
    }
    let subscriber = tracing_subscriber::fmt()
        .with_writer(std::io::stderr)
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

/// Tells every part of a process that SIGTERM or Ctrl-C has come, and one part of SIGHUP.
#[derive(Clone)]
pub struct Stop(watch::Receiver<bool>, Arc<Notify>);

impl Stop {
    pub fn on_signal() -> Result<Self> {
        // A limit on file size then fails the write, as a full disk does, and does not end the process.
        drop(signal(SignalKind::from_raw(Signal::XFSZ.as_raw()))?);
        let (mut hangup, reload) = (signal(SignalKind::hangup())?, Arc::new(Notify::new()));
        let wanted = reload.clone();
        tokio::spawn(async move {
            while hangup.recv().await.is_some() {
                wanted.notify_one();
            }
        });
        let mut terminate = signal(SignalKind::terminate())?;
        let mut interrupt = signal(SignalKind::interrupt())?;

        let (sender, receiver) = watch::channel(false);
        tokio::spawn(async move {
            tokio::select! {
                _ = terminate.recv() => {}
                _ = interrupt.recv() => {}
            }
            sender.send_replace(true);
        });
        Ok(Self(receiver, reload))
    }

    pub fn never() -> Self {
        Self(watch::channel(false).1, Arc::default())
    }

    /// One that came while the service was starting is kept until now.
    pub async fn hangup(&self) {
        self.1.notified().await;
    }

    pub fn has_come(&self) -> bool {
        *self.0.borrow()
    }

    pub async fn wait(&self) {
        if self.0.clone().wait_for(|&stopping| stopping).await.is_err() {
            std::future::pending().await
        }
    }
}

/// Does a chore at intervals, for ever. A failure is logged, and the next round tries again.
pub async fn repeat<F, E>(name: &str, interval: Duration, chore: impl Fn() -> F) -> Infallible
where
    F: Future<Output = Result<(), E>>,
    E: Display,
{
    loop {
        if let Err(error) = chore().await {
            tracing::error!("{name}: {error}");
        }
        tokio::time::sleep(interval).await;
    }
}
