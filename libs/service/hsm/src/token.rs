//! What a service holds of its token: a way to run a job on the next free session.

use std::path::Path;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use anyhow::Context;
use muhar_custody::KeyName;
use tokio::sync::oneshot;

use crate::habits::{Belief, Finding};
use crate::login::Login;
use crate::pool::{Health, Lane, PATIENCE, Pool};
use crate::{Device, Error, Settings, recovery};

const LATELY: Duration = Duration::from_millis(50);

/// A token that is logged in.
#[derive(Clone)]
pub struct Token(Arc<Pool>);

impl Token {
    pub fn open(settings: &Settings) -> anyhow::Result<Self> {
        Self::open_with(settings, Belief::Trusted)
    }

    /// For `doctor`: where the settings or the profile are wrong, another way is found.
    pub fn open_to_examine(settings: &Settings) -> anyhow::Result<Self> {
        Self::open_with(settings, Belief::Doubted)
    }

    fn open_with(settings: &Settings, belief: Belief) -> anyhow::Result<Self> {
        let (sender, receiver) = mpsc::channel();
        let settings = settings.clone();
        std::thread::spawn(move || {
            let opened =
                Login::new(settings, belief).and_then(|login| Ok((login.sessions()?, login)));
            let _ = sender.send(opened);
        });
        let opened = receiver.recv_timeout(PATIENCE);
        let (sessions, login) = opened.context("token.module: the HSM does not answer")??;
        let pool = Pool::new(login);
        pool.bring_up(sessions)?;
        let watched = pool.clone();
        std::thread::Builder::new()
            .name("hsm-watch".into())
            .spawn(move || recovery::watch(&watched))?;
        Ok(Self(pool))
    }

    /// From now on people are waiting, so the settings' deadline holds. A command has more patience.
    pub fn be_prompt(&self) {
        let deadline = Duration::from_secs(self.0.login.settings.deadline_seconds.into());
        self.0.lock().deadlines = [deadline, 10 * deadline];
    }

    pub fn ensure_up(&self) -> Result<(), Error> {
        (self.0.lock().health != Health::Down)
            .then_some(())
            .ok_or(Error::Down)
    }

    /// The ways that the token has been used in so far.
    pub fn findings(&self) -> Vec<Finding> {
        self.0.login.habits.findings()
    }

    /// The lasting keys that this process has made, for a command that has failed.
    pub fn keys_made(&self) -> Vec<KeyName> {
        self.0.login.habits.made.lock().iter().copied().collect()
    }

    /// Whether a further job has lately been waiting for each session. One alone may only have been
    /// waiting for a thread to wake.
    pub fn has_backlog(&self) -> bool {
        let crowded = self.0.lock().crowded;
        crowded.is_some_and(|time| time.elapsed() < LATELY)
    }

    /// A file that every process with this token can open, and so can lock.
    pub fn lock_file(&self) -> &Path {
        self.0.login.settings.pin_file.shared()
    }

    /// Runs the job on the next free session.
    pub async fn run<T, E>(
        &self,
        job: impl FnOnce(&Device) -> Result<T, E> + Send + 'static,
    ) -> Result<T, E>
    where
        T: Send + 'static,
        E: From<Error> + Send + 'static,
    {
        self.run_in(Lane::Quick, job).await
    }

    /// Ahead of those that wait, for a job that many others depend on.
    pub async fn run_first<T, E>(
        &self,
        job: impl FnOnce(&Device) -> Result<T, E> + Send + 'static,
    ) -> Result<T, E>
    where
        T: Send + 'static,
        E: From<Error> + Send + 'static,
    {
        self.run_in(Lane::First, job).await
    }

    /// For a job that generates an RSA key.
    pub async fn run_slow<T, E>(
        &self,
        job: impl FnOnce(&Device) -> Result<T, E> + Send + 'static,
    ) -> Result<T, E>
    where
        T: Send + 'static,
        E: From<Error> + Send + 'static,
    {
        self.run_in(Lane::Slow, job).await
    }

    async fn run_in<T, E>(
        &self,
        lane: Lane,
        job: impl FnOnce(&Device) -> Result<T, E> + Send + 'static,
    ) -> Result<T, E>
    where
        T: Send + 'static,
        E: From<Error> + Send + 'static,
    {
        let (reply, outcome) = oneshot::channel();
        let span = tracing::Span::current();
        let job = Box::new(move |device: &Device| {
            // A caller that has given up needs neither the work nor its answer.
            if !reply.is_closed() {
                let started = Instant::now();
                let _ = reply.send(span.in_scope(|| job(device)));
                crate::metrics::JOB_SECONDS.observe(started.elapsed().as_secs_f64());
            }
        });
        match tokio::time::timeout(self.0.submit(lane, job)?, outcome).await {
            Ok(Ok(outcome)) => outcome,
            Ok(Err(_)) => Err(Error::Down.into()),
            Err(_) => Err(Error::Busy.into()),
        }
    }
}
