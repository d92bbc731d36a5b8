//! One thread for each session, so that no PKCS#11 call blocks an async thread.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use tokio::sync::oneshot;

use crate::{Device, Error, Settings};

const MAX_WAITING: usize = 1024;
/// Long enough for a slow HSM to generate an RSA-3072 key.
const DEADLINE: Duration = Duration::from_secs(30);

type Job = Box<dyn FnOnce(&Device) + Send>;

/// A token that is logged in.
#[derive(Clone)]
pub struct Token {
    jobs: SyncSender<Job>,
    lock: Arc<Path>,
}

impl Token {
    pub fn open(settings: &Settings) -> anyhow::Result<Self> {
        let (sender, receiver) = mpsc::sync_channel(MAX_WAITING);
        let receiver = Arc::new(Mutex::new(receiver));
        for session in settings.log_in()? {
            let jobs = receiver.clone();
            let thread = std::thread::Builder::new().name("hsm".into());
            thread.spawn(move || work(Device::new(session), &jobs))?;
        }
        Ok(Self {
            jobs: sender,
            lock: settings.pin_file.shared().into(),
        })
    }

    /// A file that every process with this token can open, and so can lock.
    pub fn lock_file(&self) -> &Path {
        &self.lock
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
        let (reply, outcome) = oneshot::channel();
        let span = tracing::Span::current();
        let job = Box::new(move |device: &Device| {
            // A caller that has given up needs neither the work nor its answer.
            if !reply.is_closed() {
                let started = Instant::now();
                let _ = reply.send(span.in_scope(|| job(device)));
                muhar_metrics::hsm_job(started.elapsed());
            }
        });
        self.jobs.try_send(job).map_err(|_| Error::Busy)?;
        match tokio::time::timeout(DEADLINE, outcome).await {
            Ok(Ok(outcome)) => outcome,
            _ => Err(Error::Busy.into()),
        }
    }
}

fn work(device: Device, jobs: &Mutex<Receiver<Job>>) {
    let next = || jobs.lock().unwrap_or_else(PoisonError::into_inner).recv();
    while let Ok(job) = next() {
        // A panic fails its own request. The session stays in the pool.
        let _ = catch_unwind(AssertUnwindSafe(|| job(&device)));
    }
    // Some modules crash when a session closes while another thread works.
    std::mem::forget(device);
}
