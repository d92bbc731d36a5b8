//! One thread for each session, so that no PKCS#11 call blocks an async thread.

use std::collections::{HashMap, VecDeque};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::thread::ThreadId;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};
use rustix::process::{getpriority_process, setpriority_process};

use crate::device::Handles;
use crate::error::Cause;
use crate::login::{Login, Sessions};
use crate::session::Session;
use crate::{Device, Error};

/// For each queue.
const MAX_WAITING: [usize; 2] = [1024, 64];
/// Long enough for a slow HSM to connect, or to generate an RSA-3072 key.
pub(crate) const PATIENCE: Duration = Duration::from_secs(40);

/// So many jobs in a row that met a fault, or a token that stayed busy, cost the sessions even
/// though they answer a probe.
const MAX_FAULTS: u32 = 3;
const MAX_BUSY: u32 = 30;

type Job = Box<dyn FnOnce(&Device) + Send>;

/// Slow work has one session of its own, so that it never holds up a signature.
#[derive(Clone, Copy)]
pub(crate) enum Lane {
    Quick,
    /// The head of the quick queue.
    First,
    Slow,
}

impl Lane {
    fn queue(self) -> usize {
        usize::from(matches!(self, Self::Slow))
    }

    /// For a module that computes on this host. Work then queues for the token, where it is seen and
    /// bounded, and not in the sockets. On Linux this lowers the calling thread alone.
    fn give_way(self) {
        let niceness = [5, 10][self.queue()];
        if getpriority_process(None).is_ok_and(|own| own < niceness) {
            let _ = setpriority_process(None, niceness);
        }
    }
}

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
    pub(crate) queues: [VecDeque<Job>; 2],
    /// When the quick queue last had a job for each session.
    pub(crate) crowded: Option<Instant>,
    pub(crate) deadlines: [Duration; 2],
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

impl State {
    pub(crate) fn note_thread(&mut self, id: ThreadId, round: Option<u64>, due: Option<Instant>) {
        self.threads.insert(id, Thread { round, due });
    }
}

impl Thread {
    pub(crate) fn is_overdue(&self) -> bool {
        self.due.is_some_and(|due| due < Instant::now())
    }
}

impl Pool {
    pub(crate) fn new(login: Login) -> Arc<Self> {
        let state = State {
            health: Health::Mending,
            round: 0,
            queues: Default::default(),
            crowded: None,
            deadlines: [PATIENCE; 2],
            threads: HashMap::new(),
            spent: Vec::new(),
        };
        Arc::new(Self {
            login,
            state: Mutex::new(state),
            work: Default::default(),
            trouble: Condvar::new(),
        })
    }

    pub(crate) fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock()
    }

    /// Gives the time for which to wait.
    pub(crate) fn submit(&self, lane: Lane, job: Job) -> Result<Duration, Error> {
        let (mut state, queue) = (self.lock(), lane.queue());
        if state.health == Health::Down {
            return Err(Error::Down);
        }
        if state.queues[queue].len() >= MAX_WAITING[queue] {
            return Err(Error::Busy);
        }
        match lane {
            Lane::First => state.queues[queue].push_front(job),
            Lane::Quick | Lane::Slow => state.queues[queue].push_back(job),
        }
        if state.queues[Lane::Quick.queue()].len() >= state.threads.len() {
            state.crowded = Some(Instant::now());
        }
        let deadline = state.deadlines[queue];
        drop(state);
        self.work[queue].notify_one();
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
        let handles = Handles::new(canary);
        for (number, session) in all.into_iter().enumerate() {
            let (pool, handles, round) = (self.clone(), handles.clone(), state.round);
            let lane = if number == 0 { Lane::Slow } else { Lane::Quick };
            let work = move || {
                let device = Device::new(session, handles, pool.login.habits.clone());
                pool.serve(device, lane, round)
            };
            let worker = std::thread::Builder::new().name("hsm".into()).spawn(work)?;
            state.note_thread(worker.thread().id(), Some(round), None);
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
        for lane in &self.work {
            lane.notify_all();
        }
        self.trouble.notify_one();
    }

    fn serve(&self, device: Device, lane: Lane, round: u64) {
        lane.give_way();
        let (me, lane) = (std::thread::current().id(), lane.queue());
        let (mut state, mut run) = (self.lock(), Run::default());
        while state.round == round {
            let Some(job) = state.queues[lane].pop_front() else {
                self.work[lane].wait(&mut state);
                continue;
            };
            let deadline = state.deadlines[lane];
            let allow_time = |mut state: MutexGuard<'_, State>| {
                let now = Instant::now();
                state.note_thread(me, Some(round), Some(now + deadline));
                device
                    .session
                    .patience_ends
                    .set(Some(now + deadline * 3 / 4));
            };
            allow_time(state);
            // A panic fails its own request. The session stays in the pool.
            let _ = catch_unwind(AssertUnwindSafe(|| job(&device)));
            // The caller has its answer, and need not wait for this.
            allow_time(self.lock());
            device.destroy_spent();
            let is_fit = run.goes_on(&device);
            state = self.lock();
            state.note_thread(me, Some(round), None);
            if !is_fit && state.round == round {
                self.give_up(&mut state, Health::Mending);
            }
        }
        state.threads.remove(&me);
        state.spent.push(device.session);
    }
}

/// A session's jobs since the last that had no trouble.
#[derive(Default)]
struct Run {
    faults: u32,
    busy: u32,
}

impl Run {
    /// Whether the session may take another job.
    fn goes_on(&mut self, device: &Device) -> bool {
        match device.session.trouble.take() {
            None => *self = Self::default(),
            Some(Cause::Policy) => {}
            Some(Cause::Busy) => self.busy += 1,
            Some(Cause::Unclear | Cause::Device) if device.touch().is_ok() => self.faults += 1,
            Some(_) => return false,
        }
        self.faults < MAX_FAULTS && self.busy < MAX_BUSY
    }
}
