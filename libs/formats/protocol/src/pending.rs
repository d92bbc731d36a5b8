//! Ceremonies that have begun and not ended. They live in one process's memory only.

use std::sync::{Mutex, MutexGuard, PoisonError};

use jiff::{SignedDuration, Timestamp};

use crate::Expiring;

/// An [`Expiring`] table that threads share.
pub struct Pending<K, V>(Mutex<Expiring<K, V>>);

impl<K: Copy + Ord, V> Pending<K, V> {
    pub fn new(lifetime: SignedDuration, capacity: usize) -> Self {
        Self(Mutex::new(Expiring::new(lifetime, capacity)))
    }

    pub fn insert(&self, key: K, value: V, now: Timestamp) {
        self.lock().insert(key, value, now);
    }

    /// Removes the entry, so that of several callers at most one gets it.
    pub fn take(&self, key: &K, now: Timestamp) -> Option<V> {
        self.lock().take(key, now)
    }

    pub fn get(&self, key: &K, now: Timestamp) -> Option<V>
    where
        V: Clone,
    {
        self.lock().get(key, now).cloned()
    }

    fn lock(&self) -> MutexGuard<'_, Expiring<K, V>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    const LIFETIME: SignedDuration = SignedDuration::from_secs(10);

    #[test]
    fn oldest_entry_makes_room() {
        let (pending, now) = (Pending::new(LIFETIME, 2), Timestamp::UNIX_EPOCH);
        for key in 1..=3 {
            pending.insert(key, key, now);
        }
        let taken = [1, 2, 3].map(|key| pending.take(&key, now));
        assert_eq!(taken, [None, Some(2), Some(3)]);
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn entry_is_taken_once_and_only_in_time(
            steps in prop::collection::vec((any::<bool>(), 0..4u8, 0..7i64), 0..60),
        ) {
            let pending = Pending::new(LIFETIME, 100);
            let mut model = HashMap::new();
            let mut now = Timestamp::UNIX_EPOCH;
            for (insert, key, seconds) in steps {
                now += SignedDuration::from_secs(seconds);
                if insert {
                    pending.insert(key, now, now);
                    model.insert(key, now);
                } else {
                    let expected = model.remove(&key).filter(|&made| now < made + LIFETIME);
                    prop_assert_eq!(pending.take(&key, now), expected);
                }
            }
        }
    }
}
