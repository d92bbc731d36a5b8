//! Applications and evidence through a backup, another database and a rotation.

use serde_json::json;

use super::access::Esp;
use super::opening::signs;
use super::people::{JPEG, KYC_PIN, Officer, Person, code_after, typed, video};
use crate::harness::asp::base64;
use crate::harness::postgres::Postgres;
use crate::harness::{Demo, assert_holds, clock, eventually};

#[test]
fn applications_move_to_postgresql_outlive_their_master_key_and_drafts_are_purged() {
    let (postgres, demo) = (Postgres::start(), Demo::ttp());
    let early = Person::applicant(&demo, "early", "foreign", "0000030001");
    early.submit(early.describe(typed("Sample"), b""));
    let secret = early.secret;
    demo.run("muhar kyc backup --out kyc.backup").ok();
    let demo = demo.reopen(|demo| {
        demo.lose_token("kyc", "kyc.toml");
        demo.edit(
            "kyc.toml",
            "file = \"kyc/kyc.db\"",
            &format!("url = \"{}\"", postgres.url()),
        );
        demo.with_officers("muhar kyc restore kyc.backup", &[1, 2])
            .ok();
    });
    demo.carry_out("kyc", "rotate", &[1, 2]).ok();
    demo.run("muhar kyc rotate --grace 2").ok();
    assert!(
        !demo
            .pkcs11_tool("kyc", "--list-objects")
            .ok()
            .contains("kyc-sealing-1")
    );

    let (officer, mut early, late) = (
        Officer::on_duty(&demo),
        Person::new(&demo, "early"),
        Person::applicant(&demo, "late", "foreign", "0000030002"),
    );
    early.secret = secret;
    late.submit(late.describe(typed("Sample"), b""));
    assert_holds(&officer.page("/"), "Waiting: 2");
    assert!(officer.send(&format!("{}/1", early.path()), None, "").2 == video());
    assert_eq!(
        officer
            .send(&format!("/?find={}", &late.path()[14..26]), None, "")
            .1["location"],
        late.path()
    );
    assert_eq!(
        [
            officer.approve(&early).0,
            officer.reject(&late, "Blurred").0
        ],
        [303, 303]
    );
    signs(&demo, "early", "0000030001");
    let esp = Esp::new(&demo, "0000030001@Mobile.esp");
    let code = code_after(&demo, "0000030001", || esp.send(&esp.first(KYC_PIN, "")));
    assert_holds(&esp.send(&esp.code("SMSOTP", &code)), &base64(JPEG));

    let draft = Person::applicant(&demo, "draft", "foreign", "0000030003");
    draft.describe(typed("Sample"), b"").unwrap();
    draft.upload("photo", JPEG).unwrap();
    draft.apply("discard", json!({})).unwrap();
    draft.upload("video", &video()).unwrap();
    let count =
        || postgres.sql("SELECT count(DISTINCT locker) || ' ' || count(*) FROM muhar_kyc.evidence");
    assert_eq!(count(), "3 21");
    let _demo = demo.reopen(|demo| {
        clock::travel_to(clock::now() + jiff::SignedDuration::from_hours(7));
        demo.run("muhar kyc confirm-clock").ok();
    });
    eventually("the purge", || (count() == "2 16").then_some(()));
}
