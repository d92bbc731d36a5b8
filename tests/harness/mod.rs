//! What the tests stand on: a running demo, an ASP, and a KMS in hostile hands.

pub(crate) mod asp;
pub(crate) mod cable;
pub(crate) mod clock;
pub(crate) mod cluster;
pub(crate) mod demo;
pub(crate) mod hostile;
pub(crate) mod officers;
pub(crate) mod openssl_ca;
pub(crate) mod ports;
pub(crate) mod postgres;
pub(crate) mod relay;
pub(crate) mod responder;
pub(crate) mod seaweed;
pub(crate) mod simulator;
pub(crate) mod tokens;
pub(crate) mod tools;

use std::sync::LazyLock;
use std::time::{Duration, Instant};

pub(crate) use asp::{Asp, Doc, Txn};
pub(crate) use demo::{Demo, User};
pub(crate) use hostile::Hostile;
use tokio::runtime::Runtime;

/// The certificate PIN that the tests choose, and one that is not it.
pub(crate) const PIN: &str = "739154-mango";
pub(crate) const WRONG_PIN: &str = "739155-mango";

pub(crate) static RUNTIME: LazyLock<Runtime> = LazyLock::new(|| {
    ports::hold_stored();
    Runtime::new().unwrap()
});

/// Waits for something that another process does. The deadline only ends a hung test.
#[track_caller]
pub(crate) fn eventually<T>(what: &str, mut check: impl FnMut() -> Option<T>) -> T {
    let started = Instant::now();
    loop {
        if let Some(found) = check() {
            return found;
        }
        assert!(
            started.elapsed() < Duration::from_secs(90),
            "gave up waiting for {what}"
        );
        std::thread::sleep(Duration::from_millis(25));
    }
}

#[track_caller]
pub(crate) fn assert_holds(text: &str, part: &str) {
    assert!(text.contains(part), "{part:?} is not in:\n{text}");
}
