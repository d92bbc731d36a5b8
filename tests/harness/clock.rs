//! Another time, for one test and the programs that it starts, through libfaketime.

use std::cell::Cell;
use std::process::Command;

use jiff::{SignedDuration, Timestamp};

thread_local! {
    static OFFSET: Cell<i64> = const { Cell::new(0) };
}

/// Programs that are running already keep their time.
pub(crate) fn travel_to(time: Timestamp) {
    OFFSET.set(time.as_second() - Timestamp::now().as_second());
}

pub(crate) fn now() -> Timestamp {
    Timestamp::now() + SignedDuration::from_secs(OFFSET.get())
}

pub(super) fn apply(command: &mut Command) {
    if OFFSET.get() != 0 {
        let library = format!(
            "/usr/lib/{}-linux-gnu/faketime/libfaketimeMT.so.1",
            std::env::consts::ARCH
        );
        assert!(
            std::path::Path::new(&library).is_file(),
            "faketime is not installed"
        );
        command
            .env("LD_PRELOAD", library)
            .env("FAKETIME", format!("{:+}", OFFSET.get()));
        command
            .env("DONT_FAKE_MONOTONIC", "1")
            .env("NO_FAKE_STAT", "1");
    }
}
