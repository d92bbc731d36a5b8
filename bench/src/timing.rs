//! How many operations ended in how long, and what each took.

use std::time::Duration;

#[derive(Default)]
pub(super) struct Timing {
    pub(super) took: Vec<Duration>,
    pub(super) length: Duration,
}

impl Timing {
    pub(super) fn add(&mut self, other: Self) {
        self.took.extend(other.took);
        self.length += other.length;
    }

    pub(super) fn per_second(&self) -> f64 {
        self.took.len() as f64 / self.length.as_secs_f64()
    }

    /// In milliseconds, by nearest rank.
    pub(super) fn percentile(&self, percent: usize) -> Option<f64> {
        let mut took = self.took.clone();
        took.sort();
        let rank = (took.len() * percent).div_ceil(100).checked_sub(1)?;
        Some(rounded(took[rank].as_secs_f64() * 1000.0))
    }
}

pub(super) fn rounded(figure: f64) -> f64 {
    (figure * 100.0).round() / 100.0
}
