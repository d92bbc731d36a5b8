//! Who had the machine's cores, from `/proc`.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use muhar_demo::Folder;
use serde_json::Value;

/// The name of each thread that holds a session.
const TOKEN_THREAD: &str = "hsm";

/// Each process's name in the figures, and its folder in `/proc`.
pub(crate) struct Processes(Vec<(&'static str, PathBuf)>);

/// Clock ticks, by who used them.
#[derive(Default)]
pub(crate) struct Ticks(BTreeMap<&'static str, i64>);

impl Processes {
    pub(crate) fn of(folder: &Folder) -> Self {
        let place = |name| {
            let id = muhar_files::read_text(&folder.path.join(format!("run/{name}.pid")));
            Some((name, Path::new("/proc").join(id.ok()?.trim())))
        };
        let services = ["sam", "device", "kms", "kyc", "ca"].into_iter();
        let own = ("clients", "/proc/self".into());
        Self(services.filter_map(place).chain([own]).collect())
    }

    pub(crate) fn place(&self, service: &str) -> Result<PathBuf> {
        let found = self.0.iter().find(|(name, _)| *name == service);
        let (_, place) = found.with_context(|| format!("the {service} has no process"))?;
        Ok(place.clone())
    }

    pub(crate) fn ticks(&self) -> Result<Ticks> {
        let (mut all, mut tokens) = (BTreeMap::new(), 0);
        for (name, process) in &self.0 {
            let (_, whole) = usage(process).context("a service ended during the benchmark")?;
            // A thread may end between the listing and the reading.
            let threads = std::fs::read_dir(process.join("task"))?;
            let threads = threads.filter_map(|thread| usage(&thread.ok()?.path()));
            let own = threads.filter(|(thread, _)| thread == TOKEN_THREAD);
            let token: i64 = own.map(|(_, ticks)| ticks).sum();
            all.insert(*name, whole - token);
            tokens += token;
        }
        all.insert("token_threads", tokens);
        let (busy, idle) = machine().context("/proc/stat is malformed")?;
        all.insert("others", busy - all.values().sum::<i64>());
        all.insert("idle", idle);
        Ok(Ticks(all))
    }
}

impl Ticks {
    pub(crate) fn since(mut self, before: &Self) -> Self {
        for (name, ticks) in &mut self.0 {
            *ticks -= before.0[name];
        }
        self
    }

    pub(crate) fn add(&mut self, other: Self) {
        for (name, ticks) in other.0 {
            *self.0.entry(name).or_default() += ticks;
        }
    }

    pub(crate) fn percentages(&self) -> Value {
        let whole = self.0.values().sum::<i64>() as f64;
        // The kernel samples the machine's figure, so what is left for others can be below zero.
        let share = |ticks: i64| (1000.0 * ticks.max(0) as f64 / whole).round() / 10.0;
        let shares = self.0.iter().map(|(&name, &ticks)| (name, share(ticks)));
        shares.collect()
    }
}

/// A process's or thread's name, and its ticks in user and kernel mode (proc_pid_stat(5)).
fn usage(place: &Path) -> Option<(String, i64)> {
    let stat = std::fs::read_to_string(place.join("stat")).ok()?;
    let (name, rest) = stat.split_once('(')?.1.rsplit_once(") ")?;
    let times = rest.split(' ').skip(11).take(2);
    let ticks = times.map(|ticks| ticks.parse::<i64>().ok());
    Some((name.into(), ticks.sum::<Option<_>>()?))
}

/// Busy and idle, where waiting for the disk is idle (proc_stat(5)).
fn machine() -> Option<(i64, i64)> {
    let stat = std::fs::read_to_string("/proc/stat").ok()?;
    let times = stat.split_whitespace().skip(1).take(7).map(str::parse);
    let times: Vec<i64> = times.collect::<Result<_, _>>().ok()?;
    let idle = times.get(3..5)?.iter().sum();
    Some((times.iter().sum::<i64>() - idle, idle))
}
