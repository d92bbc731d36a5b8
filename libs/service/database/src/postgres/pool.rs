//! Connections that are in steady use skip sqlx's two pings, which would triple each query's round trips.

use std::time::{Duration, Instant};

use parking_lot::Mutex;
use sqlx::pool::PoolConnection;
use sqlx::{AssertSqlSafe, PgConnection, PgPool, PgTransaction, Postgres};
use tokio::sync::Semaphore;
use tokio::time::timeout;

use crate::PATIENCE;

pub(super) const CONNECTIONS: u32 = 8;
/// Above the server's own limit for a statement. A server that has vanished enforces none.
const SILENCE: Duration = Duration::from_secs(35);
/// For this long after an answer, a connection is taken to be alive.
const WARM: Duration = Duration::from_millis(100);

pub(super) struct Pool {
    checked: PgPool,
    turns: Semaphore,
    /// Each with the time of its last answer, the latest last.
    warm: Mutex<Vec<(Instant, PoolConnection<Postgres>)>>,
}

impl Pool {
    pub(super) fn new(checked: PgPool) -> Self {
        Self {
            checked,
            turns: Semaphore::new(CONNECTIONS as usize),
            warm: Mutex::default(),
        }
    }

    /// Unless the work succeeds, its connection goes back to sqlx, which rolls it back and tests it.
    pub(super) async fn with<T>(
        &self,
        work: impl AsyncFnOnce(&mut PgConnection) -> sqlx::Result<T>,
    ) -> sqlx::Result<T> {
        let turn = timeout(PATIENCE, self.turns.acquire()).await;
        let _turn = turn.map_err(|_| sqlx::Error::PoolTimedOut)?;
        let mut connection = match self.take_warm() {
            Some(connection) => connection,
            None => self.checked.acquire().await?,
        };
        let Ok(outcome) = timeout(SILENCE, work(&mut connection)).await else {
            drop(connection.detach());
            return Err(std::io::Error::from(std::io::ErrorKind::TimedOut).into());
        };
        let mut warm = self.warm.lock();
        if outcome.is_ok() && !self.checked.is_closed() {
            warm.push((Instant::now(), connection));
        }
        outcome
    }

    /// For work that may take any time.
    pub(super) async fn begin(&self, text: String) -> sqlx::Result<PgTransaction<'static>> {
        self.warm.lock().clear();
        self.checked.begin_with(AssertSqlSafe(text)).await
    }

    pub(super) async fn close(&self) {
        let closed = self.checked.close();
        self.warm.lock().clear();
        closed.await;
    }

    fn take_warm(&self) -> Option<PoolConnection<Postgres>> {
        let mut warm = self.warm.lock();
        warm.retain(|(answered, _)| answered.elapsed() < WARM);
        warm.pop().map(|(_, connection)| connection)
    }
}
