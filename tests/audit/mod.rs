//! The signed logs, as an auditor, an ASP and an operator meet them.

mod anchors;
pub(crate) mod archive;
mod exports;
mod offline;
mod receipts;
mod rules;
mod unwritable;

use crate::harness::{Demo, eventually};

pub(crate) const SERVICES: [&str; 4] = ["sam", "kyc", "ca", "kms"];

/// Exports a service's log into a directory of that name, with `.log` after it.
pub(crate) fn export(demo: &Demo, service: &str) -> String {
    export_to(demo, &format!("{service}.toml"), &format!("{service}.log"));
    format!("{service}.log --key {service}.log/key")
}

/// Every entry so far. A command waits three seconds for a checkpoint, and a busy machine may take
/// longer, so call this before any other command that needs the newest entries.
pub(crate) fn export_to(demo: &Demo, settings: &str, out: &str) {
    eventually("a checkpoint", || {
        let ran = demo.run(&format!(
            "muhar audit export --config {settings} --out {out}"
        ));
        let is_whole = !ran.stderr.contains("wait for a checkpoint");
        ran.ok();
        is_whole.then_some(())
    });
}

/// All that `verify` prints, with `FAILED` after it if it did.
pub(crate) fn verdict(demo: &Demo, arguments: &str) -> String {
    let ran = demo.run(&format!("muhar audit verify {arguments}"));
    format!(
        "{}{}{}",
        String::from_utf8(ran.stdout).unwrap(),
        ran.stderr,
        if ran.succeeded { "" } else { "FAILED" }
    )
}
