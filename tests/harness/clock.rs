//! Another time, for one test and the programs that it starts, through libfaketime.

use std::cell::Cell;
use std::path::Path;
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
        preload(command).env("FAKETIME", format!("{:+}", OFFSET.get()));
    }
}

/// While it runs, its clock is off by the seconds in that file, within two seconds of a change.
pub(super) fn follow(command: &mut Command, file: &Path) {
    preload(command)
        .env("FAKETIME_TIMESTAMP_FILE", file)
        .env("FAKETIME_CACHE_DURATION", "1");
}

fn preload(command: &mut Command) -> &mut Command {
    let library = format!(
        "/usr/lib/{}-linux-gnu/faketime/libfaketimeMT.so.1",
        std::env::consts::ARCH
    );
    assert!(Path::new(&library).is_file(), "faketime is not installed");
    command
        .env("LD_PRELOAD", library)
        .env("DONT_FAKE_MONOTONIC", "1")
        .env("NO_FAKE_STAT", "1")
}
