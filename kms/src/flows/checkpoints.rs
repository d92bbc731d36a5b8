//! Collects the latest checkpoint of every service's log.

use std::sync::Arc;
use std::time::{Duration, Instant};

use muhar_audit_writer::StoredLog;
use muhar_database::Store;
use muhar_network::link::Client;
use muhar_protocol::CeremonyId;
use muhar_protocol::api::{GetCheckpoints, Published};
use tokio::sync::Mutex;

/// However many people ask, each service is asked this often.
const FRESHNESS: Duration = Duration::from_secs(1);
const TIMEOUT: Duration = Duration::from_secs(2);

pub(crate) struct Checkpoints {
    store: Store,
    services: [Arc<Client>; 3],
    cache: Mutex<Option<(Instant, Vec<Published>)>>,
}

impl Checkpoints {
    pub(crate) fn new(store: Store, services: [Arc<Client>; 3]) -> Self {
        Self {
            store,
            services,
            cache: Mutex::default(),
        }
    }

    /// A service that does not answer is left out.
    pub(crate) async fn latest(&self) -> Vec<Published> {
        let mut cache = self.cache.lock().await;
        if let Some((time, latest)) = &*cache
            && time.elapsed() < FRESHNESS
        {
            return latest.clone();
        }
        let ([sam, kyc, ca], own) = (&self.services, StoredLog::published(&self.store));
        let (sam, kyc, ca, own) = tokio::join!(ask(sam), ask(kyc), ask(ca), own);
        let latest = [sam, kyc, ca, own.unwrap_or_default()].concat();
        cache.insert((Instant::now(), latest)).1.clone()
    }
}

async fn ask(service: &Client) -> Vec<Published> {
    let call = service.call(CeremonyId::random(), GetCheckpoints {});
    match tokio::time::timeout(TIMEOUT, call).await {
        Ok(Ok(reply)) => reply.logs,
        _ => Vec::new(),
    }
}
