//! RSA keys made ahead for one-time signatures, since making one takes longer than all the rest.
//!
//! They are wrapped, belong to nobody, and live only in this process's memory.

use std::convert::Infallible;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use muhar_lifecycle::{Node, SPARE_KEYS};
use muhar_pki::KeyAlgorithm;
use muhar_sam_core::Hsm;

use crate::token::{Keys, Spare};

pub(crate) const ALGORITHM: KeyAlgorithm = KeyAlgorithm::Rsa2048;
const REST: Duration = Duration::from_secs(2);

/// Each with the generation of the key that wraps it.
#[derive(Default)]
pub(crate) struct SpareKeys(Mutex<Vec<(u32, Spare)>>);

impl SpareKeys {
    pub(crate) fn take(&self, generation: u32) -> Option<Spare> {
        self.current(generation).pop().map(|(_, key)| key)
    }

    /// One key at a time, on the session that is kept for slow work.
    pub(crate) async fn keep_filled(&self, node: &Node, size: usize) -> Infallible {
        loop {
            tokio::time::sleep(REST).await;
            while let (generation, Ok(token)) = (node.charter().generation, node.token())
                && self.current(generation).len() < size
            {
                let made = token
                    .run_slow(move |device| Keys::new(device, generation).generate(ALGORITHM))
                    .await;
                // The token reports its own faults.
                let Ok(key) = made else { break };
                self.0
                    .lock()
                    .unwrap_or_else(PoisonError::into_inner)
                    .push((generation, key));
                SPARE_KEYS.set(self.current(node.charter().generation).len() as i64);
            }
            SPARE_KEYS.set(self.current(node.charter().generation).len() as i64);
        }
    }

    fn current(&self, generation: u32) -> MutexGuard<'_, Vec<(u32, Spare)>> {
        let mut keys = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        keys.retain(|key| key.0 == generation);
        keys
    }
}
