//! The core's entry point. No command may make it panic, or lose track of its own state.

#![no_main]

use std::cell::RefCell;

use libfuzzer_sys::fuzz_target;
use muhar_rig::{Host, Key, Soft, abuse};

/// Before a new device is made, so that the host's copy of the log stays small.
const RUNS: u32 = 2000;

thread_local! {
    static RIG: RefCell<Option<(Host<Soft>, Key, u32)>> = const { RefCell::new(None) };
}

fuzz_target!(|input: &[u8]| {
    RIG.with_borrow_mut(|rig| {
        rig.take_if(|(_, _, runs)| *runs == RUNS);
        let (host, key, runs) = rig.get_or_insert_with(|| {
            let mut host = Host::in_software(|_| {});
            let key = host.enrol("demo");
            (host, key, 0)
        });
        *runs += 1;
        abuse(host, key, input);
    });
});
