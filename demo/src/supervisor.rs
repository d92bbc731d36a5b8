//! Runs each service as its own process, and restarts one that dies.

use std::fs::{self, OpenOptions};
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use muhar_lifecycle::{SERVICES, STOP_WITH_PARENT};
use muhar_network::Stop;
use muhar_terminal::REFUSED;
use rustix::process::{Pid, Signal, kill_process};
use tokio::net::TcpStream;
use tokio::process::{Child, Command};
use tokio::sync::watch;
use tokio::task::{JoinHandle, JoinSet};
use tokio::time::{sleep, timeout};

use crate::folder::{DEVICE, Folder, SamForm, State};
use crate::ports::address;

const START_TIMEOUT: Duration = Duration::from_secs(60);
const STOP_TIMEOUT: Duration = Duration::from_secs(8);
const FIRST_DELAY: Duration = Duration::from_millis(100);
const LONGEST_DELAY: Duration = Duration::from_secs(3);

pub struct Supervisor<'a> {
    folder: &'a Folder,
    stop: Stop,
    /// Started, and not yet known to listen.
    starting: Vec<Process>,
    watchers: JoinSet<()>,
    ending: watch::Sender<()>,
    /// It ends last, since the SAM logs its own end through it.
    device: Option<(JoinHandle<()>, watch::Sender<()>)>,
}

struct Process {
    name: &'static str,
    command: Command,
    child: Child,
    /// Without its extension: `pid` or `log`.
    files: PathBuf,
}

impl<'a> Supervisor<'a> {
    pub fn new(folder: &'a Folder, stop: Stop) -> Self {
        Self {
            folder,
            stop,
            starting: Vec::new(),
            watchers: JoinSet::new(),
            ending: watch::Sender::new(()),
            device: None,
        }
    }

    /// Returns when all listen. One that dies before then is an error.
    pub async fn start(&mut self, state: &State) -> Result<()> {
        if state.sam == SamForm::Resident {
            let (ending, ended) = watch::channel(());
            let device = Process::start_device(self.folder).await?;
            self.device = Some((tokio::spawn(device.watch(Stop::never(), ended)), ending));
        }
        for name in SERVICES {
            self.starting.push(Process::start(self.folder, name)?);
        }
        while let Some(process) = self.starting.last_mut() {
            let address = address(state.ports.of(process.name));
            process
                .wait_until(async || TcpStream::connect(address).await.is_ok())
                .await?;
            let (stop, ending) = (self.stop.clone(), self.ending.subscribe());
            if let Some(process) = self.starting.pop() {
                self.watchers.spawn(process.watch(stop, ending));
            }
        }
        Ok(())
    }

    /// Stops all, and leaves it ready to start them again.
    pub async fn halt(&mut self) {
        let fresh = Self::new(self.folder, self.stop.clone());
        std::mem::replace(self, fresh).stop().await;
    }

    pub async fn stop(mut self) {
        for process in self.starting {
            self.watchers.spawn(process.end());
        }
        drop(self.ending);
        self.watchers.join_all().await;
        if let Some((watcher, ending)) = self.device {
            drop(ending);
            let _ = watcher.await;
        }
    }
}

/// For a step of set-up that a resident SAM needs its device for.
pub(crate) async fn beside_device<T>(
    folder: &Folder,
    state: &State,
    step: impl Future<Output = Result<T>>,
) -> Result<T> {
    if state.sam == SamForm::Single {
        return step.await;
    }
    let device = Process::start_device(folder).await?;
    let outcome = step.await;
    device.end().await;
    outcome
}

impl Process {
    fn start(folder: &Folder, name: &'static str) -> Result<Self> {
        let files = folder.path.join("run").join(name);
        let log = OpenOptions::new()
            .create(true)
            .append(true)
            .open(files.with_extension("log"))?;
        let mut command = folder.command(name, &[name, "serve"])?;
        // Its own group, so that Ctrl-C reaches only the demo, which then stops it in good order.
        command.env(STOP_WITH_PARENT, "1").process_group(0);
        command
            .stdout(log.try_clone()?)
            .stderr(log)
            .kill_on_drop(true);
        let child = command
            .spawn()
            .with_context(|| format!("cannot start the {name} service"))?;
        let process = Self {
            name,
            command,
            child,
            files,
        };
        process.write_pid()?;
        Ok(process)
    }

    async fn start_device(folder: &Folder) -> Result<Self> {
        let socket = folder.path.join("run/device.sock");
        let _ = fs::remove_file(&socket);
        let mut device = Self::start(folder, DEVICE)?;
        device.wait_until(async || socket.exists()).await?;
        Ok(device)
    }

    fn write_pid(&self) -> Result<()> {
        let id = self.child.id().context("the process has ended")?;
        muhar_files::replace(&self.files.with_extension("pid"), format!("{id}\n"))
    }

    async fn wait_until(&mut self, is_listening: impl AsyncFn() -> bool) -> Result<()> {
        let (name, started) = (self.name, Instant::now());
        while !is_listening().await {
            if self.child.try_wait()?.is_some() {
                let log = fs::read_to_string(self.files.with_extension("log")).unwrap_or_default();
                let last = log
                    .lines()
                    .last()
                    .unwrap_or_default()
                    .trim_start_matches("error: ");
                bail!("the {name} service did not start: {last}");
            }
            ensure!(
                started.elapsed() < START_TIMEOUT,
                "the {name} service does not listen"
            );
            sleep(Duration::from_millis(20)).await;
        }
        Ok(())
    }

    async fn watch(mut self, stop: Stop, mut ending: watch::Receiver<()>) {
        tokio::select! {
            biased;
            () = stop.wait() => {}
            _ = ending.changed() => {}
            () = self.keep_alive() => {}
        }
        self.end().await;
    }

    async fn keep_alive(&mut self) {
        let mut delay = FIRST_DELAY;
        loop {
            let started = Instant::now();
            let status = self.child.wait().await;
            if status
                .as_ref()
                .is_ok_and(|status| status.code() == Some(REFUSED))
            {
                tracing::error!(
                    "the {} service's token refused its PIN, so it stays down",
                    self.name
                );
                return std::future::pending().await;
            }
            let status = status.map(|status| status.to_string());
            tracing::warn!(
                "the {} service ended ({}); restarting it",
                self.name,
                status.unwrap_or_default()
            );
            // One that dies at once is tried less and less often.
            delay = match started.elapsed() < 2 * FIRST_DELAY {
                true => LONGEST_DELAY.min(2 * delay),
                false => FIRST_DELAY,
            };
            sleep(delay).await;
            let restarted = self.command.spawn().map(|child| self.child = child);
            if let Err(error) = restarted
                .map_err(Into::into)
                .and_then(|()| self.write_pid())
            {
                tracing::error!("cannot restart the {} service: {error:#}", self.name);
            }
        }
    }

    /// Each step may find that the process has already gone, which is the aim.
    async fn end(mut self) {
        if let Some(id) = self
            .child
            .id()
            .and_then(|id| Pid::from_raw(id.try_into().ok()?))
        {
            let _ = kill_process(id, Signal::TERM);
        }
        if timeout(STOP_TIMEOUT, self.child.wait()).await.is_err() {
            let _ = self.child.kill().await;
        }
        let _ = fs::remove_file(self.files.with_extension("pid"));
    }
}
