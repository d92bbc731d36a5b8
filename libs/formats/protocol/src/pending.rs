//! Ceremonies that have begun and not ended. They live in one process's memory only.

use std::collections::{HashMap, VecDeque};
use std::hash::Hash;
use std::sync::{Mutex, MutexGuard, PoisonError};

use jiff::{SignedDuration, Timestamp};

/// A bounded table whose entries expire.
///
/// When it is full the oldest entry goes. Honest ceremonies finish within seconds of starting, so
/// a flood of abandoned ones does not shut them out, as it would if new ones were refused.
pub struct Pending<K, V> {
    lifetime: SignedDuration,
    capacity: usize,
    table: Mutex<Table<K, V>>,
}

struct Table<K, V> {
    entries: HashMap<K, (Timestamp, V)>,
    by_age: VecDeque<(Timestamp, K)>,
}

impl<K: Copy + Eq + Hash, V> Pending<K, V> {
    pub fn new(lifetime: SignedDuration, capacity: usize) -> Self {
        let table = Table {
            entries: HashMap::new(),
            by_age: VecDeque::new(),
        };
        Self {
            lifetime,
            capacity,
            table: Mutex::new(table),
        }
    }

    pub fn insert(&self, key: K, value: V, now: Timestamp) {
        let mut table = self.lock();
        while let Some(&(expires, oldest)) = table.by_age.front() {
            if now < expires && table.by_age.len() < self.capacity {
                break;
            }
            table.by_age.pop_front();
            // The key may have been inserted again since.
            if table.entries.get(&oldest).is_some_and(|e| e.0 == expires) {
                table.entries.remove(&oldest);
            }
        }
        let expires = now + self.lifetime;
        table.by_age.push_back((expires, key));
        table.entries.insert(key, (expires, value));
    }

    /// Removes the entry, so that of several callers at most one gets it.
    pub fn take(&self, key: &K, now: Timestamp) -> Option<V> {
        let (expires, value) = self.lock().entries.remove(key)?;
        (now < expires).then_some(value)
    }

    pub fn get(&self, key: &K, now: Timestamp) -> Option<V>
    where
        V: Clone,
    {
        let table = self.lock();
        let (expires, value) = table.entries.get(key)?;
        (now < *expires).then(|| value.clone())
    }

    fn lock(&self) -> MutexGuard<'_, Table<K, V>> {
        self.table.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[cfg(test)]
mod tests {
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
