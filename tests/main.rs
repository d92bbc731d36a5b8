//! End-to-end tests against the real binaries, on real tokens. Other people's programs judge the output.

#![allow(clippy::unwrap_used, reason = "all of this crate is test code")]

mod accounts;
mod answers;
mod audit;
mod authority;
mod demo;
mod documents;
mod ekyc;
mod enrolment;
mod faults;
mod guide;
mod harness;
mod invariants;
mod kit;
mod layout;
mod lifecycle;
mod link;
mod long_term;
mod manual;
mod pages;
mod publishing;
mod registry;
mod resident;
mod signing;
mod startup;
mod store;
mod tokens;
mod validation;
mod wire;
