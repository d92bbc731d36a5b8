//! Whoever may end a transaction holds its lock. So nothing is signed for one that has ended, and its
//! attempts are counted one by one, on however many nodes.

use std::time::{Duration, Instant};

use jiff::{SignedDuration, Timestamp};
use muhar_database::{Error, Store, sql};
use muhar_protocol::ResCode;
use muhar_protocol::api::{Code, Refusal};
use tokio::sync::MutexGuard;

/// A node that dies holds its transactions up for this long. If a live one outstays it, the guard on
/// the final answer still lets only one in.
const LEASE: SignedDuration = SignedDuration::from_secs(20);
const RENEWED_AFTER_MS: i64 = 3000;
const MAX_SKEW_MS: i64 = 300_000;
const TIMEOUT: Duration = Duration::from_secs(5);

pub(crate) struct Locks {
    local: muhar_database::KeyedLocks,
    /// Only where other nodes can share the database.
    shared: Option<Store>,
}

pub(crate) struct Lock<'a> {
    _local: MutexGuard<'a, ()>,
    lease: Option<(Store, ResCode, i64)>,
}

impl Locks {
    pub(crate) fn new(store: &Store) -> Self {
        Self {
            local: Default::default(),
            shared: store.is_shared().then(|| store.clone()),
        }
    }

    pub(crate) async fn take(&self, res_code: ResCode) -> Result<Lock<'_>, Refusal> {
        let mut lock = Lock {
            _local: self.local.take(&res_code).await,
            lease: None,
        };
        let Some(store) = &self.shared else {
            return Ok(lock);
        };
        let started = Instant::now();
        while started.elapsed() < TIMEOUT {
            let now = Timestamp::now().as_millisecond();
            let until = (Timestamp::now() + LEASE).as_millisecond();
            // No lease reaches far beyond a new one, unless a wrong clock dated it.
            let claim = sql("UPDATE transactions SET held_ms = $2
                WHERE res_code = $1 AND ended = 0 AND held_ms NOT BETWEEN $3 AND $4");
            let claim = claim.bind(res_code).bind(until);
            let claim = claim.bind(now).bind(until + MAX_SKEW_MS);
            match store.commit([claim.guarded().deferred()]).await {
                Err(Error::Conflict) => {}
                claimed => {
                    // Set before an error too, since that claim may have been stored.
                    lock.lease = Some((store.clone(), res_code, until));
                    return Ok(claimed.map(|()| lock)?);
                }
            }
            let open = sql("SELECT held_ms FROM transactions WHERE res_code = $1 AND ended = 0");
            if store.row(open.bind(res_code)).await?.is_none() {
                return Ok(lock);
            }
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
        Err(Code::Unavailable.because("another node is working on the transaction"))
    }
}

impl Lock<'_> {
    /// Before the SAM signs, and after: fails if the lease is lost, and renews one that could run out meanwhile.
    pub(crate) async fn keep(&mut self) -> Result<(), Refusal> {
        let later = (Timestamp::now() + LEASE).as_millisecond();
        if let Some((store, res_code, until)) = &mut self.lease
            && later - *until > RENEWED_AFTER_MS
        {
            let renew = sql(
                "UPDATE transactions SET held_ms = $2 WHERE res_code = $1 AND held_ms = $3 AND ended = 0",
            );
            let renew = renew.bind(*res_code).bind(later).bind(*until);
            store.commit([renew.guarded()]).await?;
            *until = later;
        }
        Ok(())
    }

    /// The transaction has ended, so there is no lease to give back.
    pub(crate) fn note_end(&mut self) {
        self.lease = None;
    }
}

impl Drop for Lock<'_> {
    fn drop(&mut self) {
        if let Some((store, res_code, until)) = self.lease.take() {
            let release = sql(
                "UPDATE transactions SET held_ms = 0 WHERE res_code = $1 AND held_ms = $2 AND ended = 0",
            );
            // If this fails, the lease runs out.
            tokio::spawn(async move { store.commit([release.bind(res_code).bind(until)]).await });
        }
    }
}
