//! With no log there is no signing, and with the log back there is, with no restart.

use super::{export, verdict};
use crate::harness::asp::LEASE;
use crate::harness::postgres::Postgres;
use crate::harness::responder::fetch;
use crate::harness::{Asp, Demo, Hostile, PIN, assert_holds, eventually};

fn wait_until_ready_is(demo: &Demo, status: u16) -> String {
    let url = format!("http://{}/readyz", demo.setting("sam", "monitor", "listen"));
    let answer = eventually("/readyz", || {
        Some(fetch(&url, b"")).filter(|answer| answer.0 == status)
    });
    String::from_utf8(answer.1).unwrap()
}

#[test]
fn full_disk_stops_signing_until_there_is_room() {
    let demo = Demo::ttp();
    let (asp, user) = (Asp::new(&demo), &demo.users[0]);
    demo.enrol(user, "");
    let (txn, sam) = (asp.begin(&[LEASE]), demo.pid("sam"));

    // The kernel refuses the SAM's writes beyond this offset, which its database is already past.
    demo.run(&format!("prlimit --pid {sam} --fsize=16384:"))
        .ok();
    demo.approve(user, &txn, "", PIN).fails_with("try again");
    assert_holds(&demo.read("run/sam.log"), "the audit log cannot be written");
    assert_holds(
        &wait_until_ready_is(&demo, 503),
        "the audit log cannot be written",
    );
    demo.run(&format!("prlimit --pid {sam} --fsize=unlimited:"))
        .ok();
    wait_until_ready_is(&demo, 200);
    demo.approve(user, &txn, "", PIN).ok();
    assert_eq!(demo.pid("sam"), sam);
    assert_holds(
        &verdict(&demo, &export(&demo, "sam")),
        "Verified: intact, and no rule was broken. Signatures checked: 1.",
    );
}

#[test]
fn read_only_database_stops_signing_until_it_can_be_written() {
    let postgres = Postgres::start();
    let demo = Demo::start(&format!("--hosting ttp --database {}", postgres.url()));
    let kms = Hostile::new(&demo);
    let key = kms.enrol(&demo.users[0]);
    let set = |value| {
        let script = format!(
            "ALTER SYSTEM SET default_transaction_read_only = {value};\nSELECT pg_reload_conf();"
        );
        demo.run_with(
            &format!("psql -v ON_ERROR_STOP=1 {}", postgres.url()),
            script,
        )
        .ok();
    };
    set("on");
    assert_holds(&wait_until_ready_is(&demo, 503), "read-only transaction");
    eventually("a refusal", || kms.authenticate(&key, PIN).err());
    assert_holds(&demo.read("run/sam.log"), "the audit log cannot be written");
    assert_holds(&demo.read("run/sam.log"), "read-only transaction");
    set("off");
    wait_until_ready_is(&demo, 200);
    let token = eventually("an approval", || kms.authenticate(&key, PIN).ok());
    kms.call(muhar_protocol::CeremonyId::random(), key.perform(token))
        .unwrap();
    assert_holds(&verdict(&demo, &export(&demo, "sam")), "Verified");
}

#[test]
fn service_whose_log_lost_a_row_goes_on_with_a_new_log_and_keeps_the_old_as_evidence() {
    let demo = Demo::ttp();
    demo.enrol(&demo.users[0], "");
    let demo = demo.reopen(|demo| {
        demo.sql("sam", "DELETE FROM audit_entries WHERE seq = 2");
        demo.run("muhar-sam serve").fails_with("A damaged log");
        demo.run("muhar audit export --config sam.toml --out damaged")
            .fails_with("do not match");
        demo.edit("sam.toml", "[token]", "[audit]\nnode = \"1b\"\n\n[token]");
        demo.run("muhar audit init --config sam.toml").ok();
    });

    crate::lifecycle::sign(&demo, &demo.users[0], PIN);
    demo.run("muhar-sam backup --out sam.backup").ok();
    assert_holds(
        &verdict(&demo, &export(&demo, "sam")),
        "Signatures checked: 1.",
    );
    assert_holds(
        &verdict(&demo, "damaged --key damaged/key"),
        "entry 2 is missing",
    );
}
