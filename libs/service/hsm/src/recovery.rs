//! Brings a token back after any fault: new sessions, a new login and new handles, and if those do
//! not come, a restart of the module.
//!
//! A call cannot be interrupted. One that is overdue is left to its thread, and others go on.

use std::sync::Arc;
use std::thread::{JoinHandle, sleep};
use std::time::{Duration, Instant};

use anyhow::Result;
use muhar_files::Refused;

use crate::pool::{Health, Pool, Thread};

/// Between looks at the workers, and between attempts.
const PACE: Duration = Duration::from_millis(250);
/// After this, another attempt starts beside one that has not come back.
const ATTEMPT_PATIENCE: Duration = Duration::from_secs(3);
/// For workers to finish what they have begun.
const DRAIN: Duration = Duration::from_millis(500);
/// So many faults, none further apart than this, mean that new sessions are not enough.
const RELAPSES: (u32, Duration) = (3, Duration::from_secs(10));
/// Threads that never came back, beyond the sessions' own. Then a restart of the process is needed.
const MAX_STUCK: usize = 1024;

pub(crate) fn watch(pool: &Arc<Pool>) {
    let mut attempt: Option<(JoinHandle<Result<()>>, Instant)> = None;
    let (mut complaint, mut last_start) = (String::new(), None::<Instant>);
    let mut relapses = 0;
    loop {
        let mut state = pool.lock();
        pool.trouble.wait_for(&mut state, PACE / 2);
        let now = Instant::now();
        let hangs = |thread: &Thread| thread.round == Some(state.round) && thread.is_overdue();
        let is_hanging = state.threads.values().any(hangs);
        let is_stalled = state.health == Health::Mending
            && matches!(attempt, Some((_, start)) if now > start + ATTEMPT_PATIENCE);
        if is_hanging || is_stalled {
            tracing::error!("HSM: a call has not come back in time");
            pool.give_up(&mut state, Health::Down);
        }
        let may_start = state.health != Health::Up && state.threads.len() < MAX_STUCK;
        drop(state);

        if let Some((done, _)) = attempt.take_if(|(thread, _)| thread.is_finished()) {
            let failure = match done.join() {
                Ok(Err(error)) => format!("{error:#}"),
                _ => String::new(),
            };
            if !failure.is_empty() && failure != complaint {
                tracing::error!("HSM: cannot connect, and will keep trying: {failure}");
            }
            complaint = failure;
        }
        let wait = attempt.as_ref().map_or(PACE, |_| ATTEMPT_PATIENCE);
        if may_start && last_start.is_none_or(|start| now >= start + wait) {
            let pool = pool.clone();
            relapses = match last_start.replace(now) {
                Some(start) if now < start + RELAPSES.1 => (relapses + 1) % RELAPSES.0,
                _ => 0,
            };
            let is_stubborn = relapses == RELAPSES.0 - 1;
            attempt = std::thread::Builder::new()
                .name("hsm-connect".into())
                .spawn(move || connect(&pool, is_stubborn))
                .ok()
                .map(|thread| (thread, now));
        }
    }
}

fn connect(pool: &Arc<Pool>, is_stubborn: bool) -> Result<()> {
    let (me, started) = (std::thread::current().id(), Instant::now());
    let is_quiet = || pool.lock().threads.values().all(Thread::is_overdue);
    while !is_quiet() && started.elapsed() < DRAIN {
        sleep(Duration::from_millis(2));
    }
    let may_close = is_quiet();
    let mut state = pool.lock();
    let is_alone = state.threads.is_empty();
    state.note_thread(me, None, Some(started));
    let spent = may_close.then(|| std::mem::take(&mut state.spent));
    drop(state);
    drop(spent);

    let may_restart = || is_alone && pool.lock().threads.len() == 1;
    let restart = || {
        pool.login.restart_module()?;
        pool.login.sessions()
    };
    let sessions = match is_stubborn && may_restart() {
        true => restart(),
        false => match pool.login.sessions() {
            Err(error) if may_restart() && !error.is::<Refused>() => restart(),
            other => other,
        },
    };
    let outcome = sessions.and_then(|sessions| Ok(pool.bring_up(sessions)?));
    let mut state = pool.lock();
    state.threads.remove(&me);
    match outcome {
        Ok(true) => tracing::warn!("HSM: serving again, on new sessions"),
        Err(_) if state.health != Health::Up => pool.give_up(&mut state, Health::Down),
        _ => {}
    }
    outcome.map(drop)
}
