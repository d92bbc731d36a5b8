//! The life of a key and of an installation.

pub(crate) mod catching_up;
mod clocks;
mod expiring;
mod identities;
mod installing;
mod officers;
mod piping;
pub(crate) mod portal;
mod releasing;
mod restoring;
mod rolling;
mod rotating;
mod stopping;
pub(crate) mod stored;
mod watching;

use crate::audit::{SERVICES, export, verdict};
use crate::harness::asp::{Answer, LEASE};
use crate::harness::{Asp, Demo, User, assert_holds};

/// A whole transaction, with openssl's check of its signature.
#[track_caller]
pub(crate) fn sign(demo: &Demo, user: &User, pin: &str) -> Answer {
    let asp = Asp::new(demo);
    let txn = asp.begin(&[LEASE]);
    demo.approve(user, &txn, "", pin).ok();
    let answer = asp.status(&txn);
    asp.assert_signed(&answer, &[LEASE]);
    answer
}

#[track_caller]
pub(crate) fn assert_logs_verify(demo: &Demo) {
    let exports = SERVICES.map(|service| export(demo, service));
    assert_holds(&verdict(demo, &exports.join(" ")), "Verified");
}
