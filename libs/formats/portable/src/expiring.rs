//! A bounded table whose entries expire.

use alloc::collections::BTreeMap;

use jiff::{SignedDuration, Timestamp};

/// When it is full the oldest entry goes. Honest ceremonies finish within seconds of starting, so
/// a flood of abandoned ones does not shut them out, as it would if new ones were refused.
pub struct Expiring<K, V> {
    lifetime: SignedDuration,
    capacity: usize,
    inserted: u64,
    /// Each with its place in `by_age`, and its end.
    entries: BTreeMap<K, (u64, Timestamp, V)>,
    by_age: BTreeMap<u64, K>,
}

impl<K: Copy + Ord, V> Expiring<K, V> {
    pub const fn new(lifetime: SignedDuration, capacity: usize) -> Self {
        Self {
            lifetime,
            capacity,
            inserted: 0,
            entries: BTreeMap::new(),
            by_age: BTreeMap::new(),
        }
    }

    pub fn insert(&mut self, key: K, value: V, now: Timestamp) {
        self.take(&key, now);
        while let Some((_, &oldest)) = self.by_age.first_key_value()
            && (self.entries.len() >= self.capacity || self.get(&oldest, now).is_none())
        {
            self.take(&oldest, now);
        }
        let end = now.checked_add(self.lifetime).unwrap_or(now);
        self.inserted += 1;
        self.by_age.insert(self.inserted, key);
        self.entries.insert(key, (self.inserted, end, value));
    }

    pub fn take(&mut self, key: &K, now: Timestamp) -> Option<V> {
        let (place, end, value) = self.entries.remove(key)?;
        self.by_age.remove(&place);
        (now < end).then_some(value)
    }

    pub fn get(&self, key: &K, now: Timestamp) -> Option<&V> {
        let (_, end, value) = self.entries.get(key)?;
        (now < *end).then_some(value)
    }
}
