//! Groups commits: a sync costs more than all of a signature's cryptography.

use tokio::sync::{mpsc, oneshot};

use crate::backend::Backend;
use crate::{Error, Statement};

const MAX_WAITING: usize = 4096;
const MAX_GROUP: usize = 256;

type Job = (Vec<Statement>, oneshot::Sender<Result<(), Error>>);

#[derive(Clone)]
pub(crate) struct Writer(mpsc::Sender<Job>);

impl Writer {
    pub(crate) fn start(backend: Backend) -> Self {
        let (sender, receiver) = mpsc::channel(MAX_WAITING);
        tokio::spawn(write(backend, receiver));
        Self(sender)
    }

    pub(crate) async fn commit(&self, statements: Vec<Statement>) -> Result<(), Error> {
        let (reply, outcome) = oneshot::channel();
        let full = |_| Error::Database(format!("{MAX_WAITING} writes are already waiting"));
        self.0.try_send((statements, reply)).map_err(full)?;
        let stopped = |_| Error::Database("the writer has stopped".into());
        outcome.await.map_err(stopped)?
    }
}

/// Whatever arrives during one commit goes into the next, so an idle store adds no delay.
async fn write(backend: Backend, mut jobs: mpsc::Receiver<Job>) {
    let mut waiting = Vec::new();
    while jobs.recv_many(&mut waiting, MAX_GROUP).await > 0 {
        let (group, replies): (Vec<_>, Vec<_>) = waiting.drain(..).unzip();
        let outcomes = backend.commit(group).await;
        let outcomes = outcomes.unwrap_or_else(|error| vec![Err(error); replies.len()]);
        for (reply, outcome) in replies.into_iter().zip(outcomes) {
            // A caller that has gone needs no answer.
            let _ = reply.send(outcome);
        }
    }
}
