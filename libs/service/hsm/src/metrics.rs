//! What the token counts.

use std::sync::LazyLock;

use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};

/// From half a millisecond to 16 seconds.
pub static JOB_SECONDS: LazyLock<Histogram> =
    LazyLock::new(|| Histogram::new(exponential_buckets(0.0005, 2.0, 16)));
pub static ERRORS: LazyLock<Counter> = LazyLock::new(Counter::default);
