//! How many operations ended in how long, and what each took.

use std::time::Duration;

use crate::cpu::Ticks;

#[derive(Default)]
pub(crate) struct Timing {
    pub(crate) took: Vec<Duration>,
    pub(crate) length: Duration,
    pub(crate) ticks: Ticks,
}

impl Timing {
    pub(crate) fn add(&mut self, other: Self) {
        self.took.extend(other.took);
        self.length += other.length;
        self.ticks.add(other.ticks);
    }

    pub(crate) fn per_second(&self) -> f64 {
        self.took.len() as f64 / self.length.as_secs_f64()
    }

    /// In milliseconds, by nearest rank.
    pub(crate) fn percentile(&self, percent: usize) -> Option<f64> {
        let mut took = self.took.clone();
        took.sort();
        let rank = (took.len() * percent).div_ceil(100).checked_sub(1)?;
        Some(rounded(took[rank].as_secs_f64() * 1000.0))
    }
}

pub(crate) fn rounded(figure: f64) -> f64 {
    (figure * 100.0).round() / 100.0
}
