//! RSA keys made ahead for one-time signatures, since making one takes longer than all the rest.
//!
//! They are wrapped, belong to nobody, and live only in this process's memory.

use std::convert::Infallible;
use std::time::Duration;

use muhar_hsm::Device;
use muhar_lifecycle::{Node, SPARE_KEYS};
use muhar_pki::KeyAlgorithm;
use muhar_sam_core::Hsm;
use parking_lot::{Mutex, MutexGuard};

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
                let generate =
                    move |device: &Device| Keys::new(device, generation).generate(ALGORITHM);
                // The token reports its own faults.
                let Ok(key) = token.run_slow(generate).await else {
                    break;
                };
                self.0.lock().push((generation, key));
                SPARE_KEYS.set(self.current(node.charter().generation).len() as i64);
            }
            SPARE_KEYS.set(self.current(node.charter().generation).len() as i64);
        }
    }

    fn current(&self, generation: u32) -> MutexGuard<'_, Vec<(u32, Spare)>> {
        let mut keys = self.0.lock();
        keys.retain(|key| key.0 == generation);
        keys
    }
}
