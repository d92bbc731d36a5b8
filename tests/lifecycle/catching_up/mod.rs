//! I10: what was stopped after a backup stays stopped when it is restored.

mod ca;
mod kms;
mod kyc;
mod sam;

use muhar_protocol::api::Code;
use serde_json::json;

use super::restoring::back_up;
use crate::audit::{SERVICES, export, export_to};
use crate::ekyc::people::news;
use crate::harness::asp::LEASE;
use crate::harness::officers::program;
use crate::harness::postgres::Postgres;
use crate::harness::{Asp, Demo, Hostile, PIN, assert_holds, clock, eventually};
use crate::lifecycle::{assert_logs_verify, sign};

/// Exports the log as `late`, loses the database, and restores with it. Gives what the operator is told.
pub(crate) fn catch_up(demo: Demo, service: &str) -> (Demo, String) {
    catch_up_with(demo, service, "")
}

fn catch_up_with(demo: Demo, service: &str, earlier: &str) -> (Demo, String) {
    let mut told = String::new();
    let demo = demo.reopen(|demo| {
        demo.run(&format!(
            "muhar audit export --config {service}.toml --out late"
        ))
        .ok();
        demo.lose_database(service);
        let ran = demo.with_officers(
            &format!(
                "{} restore {service}.backup --catch-up late {earlier}",
                program(service)
            ),
            &[1, 2],
        );
        told.clone_from(&ran.stderr);
        ran.ok();
    });
    (demo, told)
}

#[test]
fn restore_names_the_time_that_no_export_covers_and_takes_no_bad_export() {
    let demo = Demo::ttp();
    back_up(&demo, "sam");
    let export = |options: &str| {
        demo.run(&format!("muhar audit export --config {options}"))
            .ok()
    };
    for (user, options) in demo.users.iter().zip([
        "first",
        "second --since first/checkpoint",
        "third --since second/checkpoint",
    ]) {
        demo.enrol(user, "");
        export_to(&demo, "sam.toml", "whole");
        export(&format!("sam.toml --out {options}"));
    }
    export("kyc.toml --out other");
    demo.run("cp -r first edited").ok();
    demo.edit("edited/entries.jsonl", "demo1", "demo2");

    demo.reopen(|demo| {
        let restore =
            |words: &str| demo.with_officers(&format!("muhar-sam restore {words}"), &[1, 2]);
        let spans = |words: &str| {
            let ran = restore(words);
            let spans = ran.stderr.matches("Not covered: sam/1 from 20").count();
            ran.ok();
            spans
        };
        demo.lose_database("sam");
        for (export, complaint) in [
            ("edited", "is damaged"),
            ("other", "this sam service's log"),
            ("other --log-key other/key", "another service's log"),
            ("sam.backup", "not a directory"),
        ] {
            restore(&format!("sam.backup --catch-up {export}")).fails_with(complaint);
        }
        assert_eq!(spans("sam.backup --catch-up third first"), 2);
        demo.sql("sam", "UPDATE setbacks SET is_finished = 0");
        demo.run("muhar-sam serve")
            .fails_with("a restore was cut short");
        assert_eq!(spans("--catch-up first second --catch-up third"), 1);
        assert_eq!(spans(""), 0);
        assert_eq!(demo.sql("sam", "SELECT count(*) FROM setbacks"), "1");
    });
}

#[test]
fn i10_officer_who_left_the_charter_signs_no_order_after_a_restore() {
    let demo = Demo::ttp();
    let key = Hostile::new(&demo).enrol(&demo.users[0]);
    back_up(&demo, "sam");
    demo.edit("ceremony.toml", ", \"officers/officer3.pub\"", "");
    demo.carry_out("sam", "amend", &[1, 2]).ok();

    // The export is found only after a restore, and a rotation since has sealed the charter anew.
    let mut told = String::new();
    let demo = demo.reopen(|demo| {
        export(demo, "sam");
        demo.lose_database("sam");
        demo.with_officers("muhar-sam restore sam.backup", &[1, 2])
            .ok();
        demo.carry_out("sam", "rotate", &[1, 2]).ok();
        told = demo
            .with_officers("muhar-sam restore --catch-up sam.log", &[1, 2])
            .stderr;
    });
    assert_holds(&told, "Struck off: officer3");
    let suspend = format!("suspend demo1 {}", key.certificate_id);
    demo.carry_out("sam", &suspend, &[3])
        .fails_with("0 of the 1");
    demo.carry_out("sam", "amend", &[1, 3])
        .fails_with("1 of the 2");
    assert!(
        !demo
            .carry_out("sam", "amend", &[1, 2])
            .ok()
            .contains("officer3")
    );
}

#[test]
fn every_service_catches_up_into_postgresql_where_news_and_a_leap_work_too() {
    let (postgres, demo) = (Postgres::start(), Demo::ttp());
    let revoked = Hostile::new(&demo).enrol(&demo.users[0]);
    demo.enrol(&demo.users[1], "");
    let waiting = Asp::new(&demo).begin(&[LEASE]);
    SERVICES.iter().for_each(|service| back_up(&demo, service));
    demo.carry_out(
        "sam",
        &format!("revoke demo1 {}", revoked.certificate_id),
        &[1],
    )
    .ok();
    eventually("the notice", || {
        demo.audit("ca", "certificate_revoked").pop()
    });
    demo.enrol(&demo.users[2], "");
    sign(&demo, &demo.users[2], PIN);
    demo.run("muhar kyc close demo3").ok();

    let demo = demo.reopen(|demo| {
        for service in SERVICES {
            export(demo, service);
            demo.edit(
                &format!("{service}.toml"),
                &format!("file = \"{service}/{service}.db\""),
                &format!("url = \"{}\"", postgres.url()),
            );
            let line = format!(
                "{} restore {service}.backup --catch-up {service}.log",
                program(service)
            );
            demo.with_officers(&line, &[1, 2]).ok();
            demo.run(&format!("rm -r {service}.log")).ok();
        }
    });
    assert_eq!(
        Hostile::new(&demo).sign(&revoked, PIN),
        Err(Code::UnknownKey)
    );
    assert_holds(&demo.ocsp(&revoked.certificate), ": revoked");
    Asp::new(&demo)
        .status(&waiting)
        .assert_refused(399, "restored");
    demo.signer("history", "demo3", json!({ "otp": demo.users[2].code() }))
        .fails_with("not accepted");
    let serial = hex::encode(sign(&demo, &demo.users[1], PIN).certificate().serial());
    demo.run(&format!("muhar ca revoke {serial}")).ok();
    news(&demo, "0000000002", "a certificate was revoked");

    let demo = demo.reopen(|demo| {
        clock::travel_to(jiff::Timestamp::now() + jiff::SignedDuration::from_hours(2400));
        for service in SERVICES {
            demo.run(&format!("{} confirm-clock", program(service)))
                .ok();
        }
    });
    let left = "SELECT (SELECT count(*) FROM muhar_kms.transactions) + (SELECT count(*) FROM muhar_kms.answers) + (SELECT count(*) FROM muhar_kms.models) + (SELECT count(*) FROM muhar_kyc.attempts) + (SELECT count(*) FROM muhar_sam.used_grants)";
    eventually("the purges", || (postgres.sql(left) == "0").then_some(()));
    for service in SERVICES {
        assert!(
            !demo
                .read(&format!("run/{service}.log"))
                .contains("the database failed"),
            "{service}"
        );
    }
    assert_logs_verify(&demo);
}
