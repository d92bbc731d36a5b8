//! I11: no clock destroys anything on its own word, and a wrong one leaves nobody waiting.

use jiff::{SignedDuration, Timestamp};
use serde_json::json;

use super::{assert_logs_verify, sign};
use crate::audit::SERVICES;
use crate::harness::asp::LEASE;
use crate::harness::officers::program;
use crate::harness::{Asp, Demo, Hostile, PIN, assert_holds, clock, eventually};

const DAY: SignedDuration = SignedDuration::from_hours(24);

/// A signed transaction, a waiting one, a used grant, an offered certificate, a KYC session, a
/// line of history and counts of attempts.
fn perishables(demo: &Demo) -> [String; 7] {
    [
        ("kms", "answers"),
        ("kms", "transactions WHERE ended = 0"),
        ("sam", "used_grants"),
        ("ca", "certificates WHERE status = 'pending'"),
        ("kyc", "records WHERE name LIKE 'session %'"),
        ("kms", "history"),
        ("kyc", "attempts WHERE account = 'demo2'"),
    ]
    .map(|(service, rows)| demo.sql(service, &format!("SELECT count(*) FROM {rows}")))
}

#[test]
fn i11_leap_destroys_nothing_until_an_operator_confirms_it() {
    let demo = Demo::ttp();
    let (kms, user) = (Hostile::new(&demo), &demo.users[0]);
    demo.enrol(user, "");
    sign(&demo, user, PIN);
    let txn = Asp::new(&demo).begin(&[LEASE]);
    kms.certify(&kms.begin_enrolment(&demo.users[1]));
    kms.login(&demo.users[2], muhar_protocol::Purpose::Manage);
    demo.write(
        "kms.toml",
        format!("history_days = 90\n{}", demo.read("kms.toml")),
    );
    let before = perishables(&demo);
    assert_eq!(before, ["1", "1", "2", "1", "1", "1", "1"]);

    let demo = demo.reopen(|_| clock::travel_to(Timestamp::now() + 100 * DAY));
    for service in SERVICES {
        eventually("the leap", || demo.audit(service, "clock_leapt").pop());
        assert!((99..=100).contains(&(demo.clock_leap(service) / 86_400)));
        let report = demo.run(&format!("{} doctor", program(service))).stdout;
        assert_holds(&String::from_utf8(report).unwrap(), "confirm-clock");
    }
    demo.approve(&demo.users[0], &txn, "", PIN)
        .fails_with("took too long");
    assert_eq!(perishables(&demo), before);

    // Put right, the clock is believed again, and the transaction can still be signed.
    let demo = demo.reopen(|_| clock::travel_to(Timestamp::now()));
    demo.run("muhar doctor").ok();
    assert_eq!(perishables(&demo), before);
    demo.approve(&demo.users[0], &txn, "", PIN).ok();

    let demo = demo.reopen(|_| clock::travel_to(Timestamp::now() + 100 * DAY));
    for service in SERVICES {
        demo.run(&format!("{} confirm-clock", program(service)))
            .ok();
    }
    eventually("the running CA to follow", || {
        (demo.clock_leap("ca") == 0).then_some(())
    });
    let demo = demo.reopen(|_| {});
    eventually("the purges", || {
        (perishables(&demo) == ["0"; 7]).then_some(())
    });
    assert_logs_verify(&demo);
}

#[test]
fn what_a_clock_that_was_ahead_dated_does_not_wait_for_that_date() {
    let demo = Demo::ttp();
    let key = Hostile::new(&demo).enrol(&demo.users[0]);
    let demo = demo.reopen(|demo| {
        clock::travel_to(Timestamp::now() + 100 * DAY);
        demo.carry_out("sam", &format!("revoke demo1 {}", key.certificate_id), &[1]).ok();
        clock::travel_to(Timestamp::now());
        let paused_until = (Timestamp::now() + 100 * DAY).as_second();
        demo.sql("kyc", &format!("INSERT INTO attempts (account, counter, failures, paused_until, revision) VALUES ('demo2', 'portal', 5, {paused_until}, 1)"));
    });

    demo.wait_for_ocsp(&key.certificate, ": revoked");
    let date: i64 = demo
        .sql("ca", "SELECT revoked_at FROM certificates")
        .parse()
        .unwrap();
    assert!(date <= Timestamp::now().as_second());
    demo.signer("history", "demo2", json!({ "otp": demo.users[1].code() }))
        .ok();
}

#[test]
fn i11_what_a_clock_that_was_behind_dated_is_kept_as_long_as_any() {
    let demo = Demo::ttp();
    demo.enrol(&demo.users[0], "");
    demo.write(
        "kms.toml",
        format!("history_days = 90\n{}", demo.read("kms.toml")),
    );
    let demo = demo.reopen(|demo| {
        clock::travel_to(Timestamp::now() + 200 * DAY);
        for service in SERVICES {
            demo.run(&format!("{} confirm-clock", program(service)))
                .ok();
        }
    });
    let signed = Asp::new(&demo).begin(&[LEASE]);

    let demo = demo.reopen(|_| clock::travel_to(Timestamp::now() + 100 * DAY));
    demo.approve(&demo.users[0], &signed, "", PIN).ok();
    demo.signer("history", "demo2", json!({ "otp": "000000" }))
        .fails_with("not accepted");

    // Each table gets a row that is truly old, whose end shows that its purge has run.
    let demo = demo.reopen(|demo| {
        clock::travel_to(Timestamp::now() + 200 * DAY);
        demo.sql(
            "kms",
            "INSERT INTO answers VALUES ('old', '', '', '', 0, 0, 1, 0, '', '', 0)",
        );
        demo.sql("kms", "INSERT INTO history VALUES ('old', '0', '', 0)");
        demo.sql(
            "kyc",
            "INSERT INTO attempts VALUES ('old', 'portal', 1, 0, 1, 1)",
        );
    });
    let left = [
        ("kms", "answers", "ended = 1"),
        ("kms", "history", "account = 'old'"),
        ("kyc", "attempts", "account = 'old'"),
    ]
    .map(|(service, table, is_old)| {
        let count = |rows: &str| {
            demo.sql(
                service,
                &format!("SELECT count(*) FROM {table} WHERE {rows}"),
            )
        };
        eventually(table, || (count(is_old) == "0").then_some(()));
        count("true")
    });
    assert_eq!(left, ["1"; 3]);
}

#[test]
fn new_node_does_not_vouch_for_its_own_clock() {
    Demo::ttp().reopen(|demo| {
        demo.write(
            "b.toml",
            demo.read("sam.toml")
                .replace("[token]", "[audit]\nnode = \"b\"\n\n[token]"),
        );
        clock::travel_to(Timestamp::now() + 100 * DAY);
        demo.run("muhar audit init --config b.toml").ok();
        let report = demo.run("muhar-sam doctor --config b.toml").stdout;
        assert_holds(&String::from_utf8(report).unwrap(), "the clock has leapt");
        clock::travel_to(Timestamp::now());
    });
}
