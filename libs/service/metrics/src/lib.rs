//! What a process counts, for Prometheus. A label is never a user's text, so their number is bounded.

use std::sync::LazyLock;
use std::time::Duration;

use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::Registry;

pub const CONTENT_TYPE: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

type Labels<const N: usize> = [(&'static str, String); N];

struct Metrics {
    requests: Family<Labels<2>, Histogram, fn() -> Histogram>,
    events: Family<Labels<2>, Counter>,
    hsm_jobs: Histogram,
    hsm_errors: Counter,
    backlogs: Family<Labels<1>, Gauge>,
    expiries: Family<Labels<1>, Gauge>,
    last_backup: Gauge,
    clock_leap: Gauge,
    ready: Gauge,
    spare_keys: Gauge,
}

static ALL: LazyLock<Metrics> = LazyLock::new(|| Metrics {
    requests: Family::new_with_constructor(durations),
    events: Family::default(),
    hsm_jobs: durations(),
    hsm_errors: Counter::default(),
    backlogs: Family::default(),
    expiries: Family::default(),
    last_backup: Gauge::default(),
    clock_leap: Gauge::default(),
    ready: Gauge::default(),
    spare_keys: Gauge::default(),
});

/// `route` is the pattern that matched, and not the path that was asked for.
pub fn request(route: &str, status: u16, took: Duration) {
    let labels = [("route", route.into()), ("status", status.to_string())];
    ALL.requests
        .get_or_create(&labels)
        .observe(took.as_secs_f64());
}

pub fn event(event: String, outcome: String) {
    ALL.events
        .get_or_create(&[("event", event), ("outcome", outcome)])
        .inc();
}

pub fn hsm_job(took: Duration) {
    ALL.hsm_jobs.observe(took.as_secs_f64());
}

pub fn hsm_error() {
    ALL.hsm_errors.inc();
}

pub fn backlog(queue: &str, length: i64) {
    ALL.backlogs
        .get_or_create(&[("queue", queue.into())])
        .set(length);
}

pub fn expiry(certificate: &str, second: i64) {
    ALL.expiries
        .get_or_create(&[("certificate", certificate.into())])
        .set(second);
}

pub fn last_backup(second: i64) {
    ALL.last_backup.set(second);
}

pub fn clock_leap(seconds: i64) {
    ALL.clock_leap.set(seconds);
}

pub fn ready(is_ready: bool) {
    ALL.ready.set(is_ready.into());
}

pub fn spare_keys(count: usize) {
    ALL.spare_keys.set(count as i64);
}

pub fn render() -> String {
    let mut registry = Registry::with_prefix("muhar");
    registry.register(
        "request_seconds",
        "Time to answer an HTTP request",
        ALL.requests.clone(),
    );
    registry.register("events", "Durable audit entries", ALL.events.clone());
    registry.register(
        "hsm_job_seconds",
        "Time that one job held a session",
        ALL.hsm_jobs.clone(),
    );
    registry.register(
        "hsm_errors",
        "Requests that the HSM failed",
        ALL.hsm_errors.clone(),
    );
    registry.register("backlog", "Work that waits", ALL.backlogs.clone());
    registry.register(
        "certificate_expiry_timestamp_seconds",
        "When a certificate in the settings ends",
        ALL.expiries.clone(),
    );
    registry.register(
        "last_backup_timestamp_seconds",
        "When the last whole backup began",
        ALL.last_backup.clone(),
    );
    registry.register(
        "spare_rsa_keys",
        "RSA keys that the SAM has made ahead",
        ALL.spare_keys.clone(),
    );
    registry.register(
        "clock_leap_seconds",
        "How far the clock is ahead of the time that purges go by",
        ALL.clock_leap.clone(),
    );
    registry.register("ready", "Whether /readyz succeeds", ALL.ready.clone());
    let mut text = String::new();
    prometheus_client::encoding::text::encode(&mut text, &registry)
        .expect("a string takes any text");
    text
}

/// From half a millisecond to 16 seconds.
fn durations() -> Histogram {
    Histogram::new(exponential_buckets(0.0005, 2.0, 16))
}
