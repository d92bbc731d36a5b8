//! Rate limits: a steady rate for each key, with ten seconds' worth allowed at once.

use std::collections::HashMap;
use std::hash::Hash;
use std::num::NonZeroU32;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

const BURST: Duration = Duration::from_secs(10);
/// In each of the two generations.
const MAX_KEYS: usize = 100_000;

pub struct Rate<K> {
    interval: Duration,
    table: Mutex<Table<K>>,
}

/// For each key, when its allowance will be whole again. A key that rests for one generation is
/// forgotten, so memory is bounded and no request pays for a sweep.
struct Table<K> {
    recent: HashMap<K, Instant>,
    older: HashMap<K, Instant>,
    turned: Instant,
}

impl<K: Eq + Hash> Rate<K> {
    pub fn per_second(count: NonZeroU32) -> Self {
        let table = Table {
            recent: HashMap::new(),
            older: HashMap::new(),
            turned: Instant::now(),
        };
        Self {
            interval: Duration::from_secs(1) / count.get(),
            table: Mutex::new(table),
        }
    }

    /// Takes one from the key's allowance, if there is one.
    pub fn take(&self, key: K) -> bool {
        self.take_at(key, Instant::now())
    }

    /// Returns what [`take`](Self::take) took, for a request that turned out not to count.
    pub fn refund(&self, key: &K) {
        let mut table = self.table.lock();
        let Table { recent, older, .. } = &mut *table;
        if let Some(whole) = recent.get_mut(key).or(older.get_mut(key)) {
            *whole -= self.interval;
        }
    }

    fn take_at(&self, key: K, now: Instant) -> bool {
        let mut table = self.table.lock();
        if now >= table.turned + BURST || table.recent.len() >= MAX_KEYS {
            (table.older, table.turned) = (std::mem::take(&mut table.recent), now);
        }
        let earlier = table.older.remove(&key).unwrap_or(now);
        let whole = table.recent.entry(key).or_insert(earlier);
        let later = now.max(*whole) + self.interval;
        let is_allowed = later <= now + BURST;
        if is_allowed {
            *whole = later;
        }
        is_allowed
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_key_gets_its_burst_and_then_its_rate() {
        let rate = Rate::per_second(NonZeroU32::new(5).unwrap());
        let start = Instant::now();
        let granted = |key, second| {
            let now = start + Duration::from_secs(second);
            (0..100).filter(|_| rate.take_at(key, now)).count()
        };
        assert_eq!([granted('a', 0), granted('b', 0)], [50, 50]);
        for second in 1..=35 {
            assert_eq!(granted('a', second), 5);
        }
        rate.refund(&'a');
        assert_eq!([granted('a', 35), granted('b', 35)], [1, 50]);
    }

    #[test]
    fn memory_is_bounded_however_many_keys_come() {
        let (rate, now) = (Rate::per_second(NonZeroU32::MIN), Instant::now());
        assert!((0..3 * MAX_KEYS).all(|key| rate.take_at(key, now)));
        let table = rate.table.lock();
        assert!(table.recent.len() + table.older.len() <= 2 * MAX_KEYS);
    }
}
