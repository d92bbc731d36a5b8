//! Every metric's name. A label is never a user's text, so their number is bounded.

use std::sync::LazyLock;

use muhar_audit_writer::EVENTS;
use muhar_hsm::metrics::{ERRORS, JOB_SECONDS};
use muhar_network::REQUEST_SECONDS;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::registry::Registry;

pub(crate) const MEDIA_TYPE: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

type Gauges = Family<[(&'static str, &'static str); 1], Gauge>;

pub(crate) static BACKLOG: LazyLock<Gauges> = LazyLock::new(Family::default);
pub(crate) static EXPIRY: LazyLock<Gauges> = LazyLock::new(Family::default);
pub(crate) static LAST_BACKUP: LazyLock<Gauge> = LazyLock::new(Gauge::default);
pub(crate) static CLOCK_LEAP: LazyLock<Gauge> = LazyLock::new(Gauge::default);
pub(crate) static READY: LazyLock<Gauge> = LazyLock::new(Gauge::default);
pub static SPARE_KEYS: LazyLock<Gauge> = LazyLock::new(Gauge::default);

pub(crate) fn render() -> String {
    let mut all = Registry::with_prefix("muhar");
    all.register(
        "request_seconds",
        "Time to answer an HTTP request",
        REQUEST_SECONDS.clone(),
    );
    all.register("events", "Durable audit entries", EVENTS.clone());
    all.register(
        "hsm_job_seconds",
        "Time that one job held a session",
        JOB_SECONDS.clone(),
    );
    all.register("hsm_errors", "Requests that the HSM failed", ERRORS.clone());
    all.register("backlog", "Work that waits", BACKLOG.clone());
    all.register(
        "certificate_expiry_timestamp_seconds",
        "When a certificate in the settings ends",
        EXPIRY.clone(),
    );
    all.register(
        "last_backup_timestamp_seconds",
        "When the last whole backup began",
        LAST_BACKUP.clone(),
    );
    all.register(
        "spare_rsa_keys",
        "RSA keys that the SAM has made ahead",
        SPARE_KEYS.clone(),
    );
    all.register(
        "clock_leap_seconds",
        "How far the clock is ahead of the time that purges go by",
        CLOCK_LEAP.clone(),
    );
    all.register("ready", "Whether /readyz succeeds", READY.clone());
    let mut text = String::new();
    prometheus_client::encoding::text::encode(&mut text, &all).expect("a string takes any text");
    text
}
