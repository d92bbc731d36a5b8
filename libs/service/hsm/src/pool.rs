//! One thread for each session, so that no PKCS#11 call blocks an async thread.

use std::cell::Cell;
use std::collections::{HashMap, VecDeque};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError, mpsc};
use std::thread::ThreadId;
use std::time::{Duration, Instant};

use anyhow::Context;
use cryptoki::session::Session;
use tokio::sync::oneshot;

use crate::login::{Login, Sessions};
use crate::{Device, Error, Settings, recovery};

/// For each lane.
const MAX_WAITING: [usize; 2] = [1024, 64];
/// Long enough for a slow HSM to connect, or to generate an RSA-3072 key.
const PATIENCE: Duration = Duration::from_secs(40);

thread_local! {
    /// Set by any error of the device, so that its worker knows of it whatever the job returns.
    pub(crate) static FAULTED: Cell<bool> = const { Cell::new(false) };
}

type Job = Box<dyn FnOnce(&Device) + Send>;

/// Slow work has one session of its own, so that it never holds up a signature.
#[derive(Clone, Copy)]
enum Lane {
    Quick,
    Slow,
}

/// A token that is logged in.
#[derive(Clone)]
pub struct Token(Arc<Pool>);

pub(crate) struct Pool {
    pub(crate) login: Login,
    state: Mutex<State>,
    work: [Condvar; 2],
    pub(crate) trouble: Condvar,
}

#[derive(Clone, Copy, Eq, PartialEq)]
pub(crate) enum Health {
    Up,
    /// Jobs wait, since new sessions usually come at once.
    Mending,
    /// Jobs are refused.
    Down,
}

pub(crate) struct State {
    pub(crate) health: Health,
    /// Rises with each fault. A worker of an earlier round gives its session up.
    pub(crate) round: u64,
    queues: [VecDeque<Job>; 2],
    deadlines: [Duration; 2],
    /// Every thread that holds a session or is connecting.
    pub(crate) threads: HashMap<ThreadId, Thread>,
    /// To be closed when nobody is working: some modules crash otherwise.
    pub(crate) spent: Vec<Session>,
}

pub(crate) struct Thread {
    /// None for one that is connecting.
    pub(crate) round: Option<u64>,
    /// While it is inside the module.
    pub(crate) due: Option<Instant>,
}

impl Thread {
    pub(crate) fn is_overdue(&self) -> bool {
        self.due.is_some_and(|due| due < Instant::now())
    }
}

impl Token {
    pub fn open(settings: &Settings) -> anyhow::Result<Self> {
        let ((sender, receiver), settings) = (mpsc::channel(), settings.clone());
        std::thread::spawn(move || {
            let _ =
                sender.send(Login::new(settings).and_then(|login| Ok((login.sessions()?, login))));
        });
        let (sessions, login) = receiver
            .recv_timeout(PATIENCE)
            .context("token.module: the HSM does not answer")??;
        let state = State {
            health: Health::Mending,
            round: 0,
            queues: Default::default(),
            deadlines: [PATIENCE; 2],
            threads: HashMap::new(),
            spent: Vec::new(),
        };
        let pool = Arc::new(Pool {
            login,
            state: Mutex::new(state),
            work: Default::default(),
            trouble: Condvar::new(),
        });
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

    /// Whether work is waiting for a session.
    pub fn has_backlog(&self) -> bool {
        !self.0.lock().queues[Lane::Quick as usize].is_empty()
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
        let ((reply, outcome), span) = (oneshot::channel(), tracing::Span::current());
        let job = Box::new(move |device: &Device| {
            // A caller that has given up needs neither the work nor its answer.
            if !reply.is_closed() {
                let started = Instant::now();
                let _ = reply.send(span.in_scope(|| job(device)));
                muhar_metrics::hsm_job(started.elapsed());
            }
        });
        match tokio::time::timeout(self.0.submit(lane, job)?, outcome).await {
            Ok(Ok(outcome)) => outcome,
            Ok(Err(_)) => Err(Error::Down.into()),
            Err(_) => Err(Error::Busy.into()),
        }
    }
}

impl Pool {
    pub(crate) fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Gives the time for which to wait.
    fn submit(&self, lane: Lane, job: Job) -> Result<Duration, Error> {
        let (mut state, lane) = (self.lock(), lane as usize);
        if state.health == Health::Down {
            return Err(Error::Down);
        }
        if state.queues[lane].len() >= MAX_WAITING[lane] {
            return Err(Error::Busy);
        }
        state.queues[lane].push_back(job);
        let deadline = state.deadlines[lane];
        drop(state);
        self.work[lane].notify_one();
        Ok(deadline)
    }

    /// Starts a worker on each session, unless another attempt has got there first.
    pub(crate) fn bring_up(
        self: &Arc<Self>,
        Sessions { all, canary }: Sessions,
    ) -> std::io::Result<bool> {
        let mut state = self.lock();
        if state.health == Health::Up {
            state.spent.extend(all);
            return Ok(false);
        }
        for (number, session) in all.into_iter().enumerate() {
            let (pool, round, lane) = (
                self.clone(),
                state.round,
                if number == 0 { Lane::Slow } else { Lane::Quick },
            );
            let work = move || {
                pool.serve(
                    Device::new(session, canary, pool.login.settings.key_wrap),
                    lane,
                    round,
                )
            };
            let worker = std::thread::Builder::new().name("hsm".into()).spawn(work)?;
            state.threads.insert(
                worker.thread().id(),
                Thread {
                    round: Some(round),
                    due: None,
                },
            );
        }
        state.health = Health::Up;
        Ok(true)
    }

    /// Ends this round's sessions.
    pub(crate) fn give_up(&self, state: &mut State, health: Health) {
        state.round += u64::from(state.health == Health::Up);
        state.health = health;
        if health == Health::Down {
            state.queues = Default::default();
        }
        self.work.iter().for_each(Condvar::notify_all);
        self.trouble.notify_one();
    }

    fn serve(&self, device: Device, lane: Lane, round: u64) {
        if let Lane::Slow = lane {
            // For a module that computes on this host. On Linux it lowers this thread alone.
            let _ = rustix::process::setpriority_process(None, 10);
        }
        let (me, lane, mut state) = (std::thread::current().id(), lane as usize, self.lock());
        while state.round == round {
            let Some(job) = state.queues[lane].pop_front() else {
                state = self.work[lane]
                    .wait(state)
                    .unwrap_or_else(PoisonError::into_inner);
                continue;
            };
            let due = Instant::now() + state.deadlines[lane];
            state.threads.insert(
                me,
                Thread {
                    round: Some(round),
                    due: Some(due),
                },
            );
            drop(state);
            // A panic fails its own request. The session stays in the pool.
            let _ = catch_unwind(AssertUnwindSafe(|| job(&device)));
            state = self.lock();
            state.threads.insert(
                me,
                Thread {
                    round: Some(round),
                    due: None,
                },
            );
            if FAULTED.take() && state.round == round {
                self.give_up(&mut state, Health::Mending);
            }
        }
        state.threads.remove(&me);
        state.spent.push(device.session);
    }
}
