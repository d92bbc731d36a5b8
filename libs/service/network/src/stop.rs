//! Signals, and chores that go on until the process stops.

use std::convert::Infallible;
use std::fmt::Display;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use rustix::process::Signal;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::{Notify, watch};

/// Tells every part of a process that SIGTERM or Ctrl-C has come, and one part of SIGHUP.
#[derive(Clone)]
pub struct Stop(watch::Receiver<bool>, Arc<Notify>);

impl Stop {
    pub fn on_signal() -> Result<Self> {
        // A limit on file size then fails the write, as a full disk does, and does not end the process.
        drop(signal(SignalKind::from_raw(Signal::XFSZ.as_raw()))?);
        let mut hangup = signal(SignalKind::hangup())?;
        let reload = Arc::new(Notify::new());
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
