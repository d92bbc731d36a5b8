//! The signed logs, as an auditor, an ASP and an operator meet them.

mod anchors;
mod exports;
mod receipts;
mod rules;
mod unwritable;

use crate::harness::Demo;

pub(crate) const SERVICES: [&str; 4] = ["sam", "kyc", "ca", "kms"];

/// Exports a service's log into a directory of that name, with `.log` after it.
pub(crate) fn export(demo: &Demo, service: &str) -> String {
    demo.run(&format!(
        "muhar audit export --config {service}.toml --out {service}.log"
    ))
    .ok();
    format!("{service}.log --key {service}.log/key")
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
