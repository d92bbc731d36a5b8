//! I10 at the SAM: suspensions and revocations, against later orders, old rows and new keys.

use muhar_protocol::CertificateId;
use muhar_protocol::api::Code;
use serde_json::json;

use super::assert_logs_verify;
use super::portal::verb;
use crate::audit::{export, verdict};
use crate::harness::asp::LEASE;
use crate::harness::hostile::Key;
use crate::harness::{Asp, Demo, Hostile, PIN, assert_holds, eventually};

fn words(verb: &str, key: &Key) -> String {
    format!("{verb} {} {}", key.username, key.certificate_id)
}

#[test]
fn i10_revoked_key_whose_row_is_put_back_stays_revoked_and_the_audit_finds_any_use() {
    let demo = Demo::ttp();
    let kms = Hostile::new(&demo);
    let key = kms.enrol(&demo.users[0]);
    demo.carry_out("sam", &words("suspend", &key), &[1]).ok();
    let resume = demo.order("sam", &words("resume", &key), &[1]);
    demo.sql("sam", "CREATE TABLE kept AS SELECT * FROM keys");

    demo.without("ca", || {
        demo.carry_out("sam", &words("revoke", &key), &[1]).ok();
        demo.sql("sam", "INSERT INTO keys SELECT * FROM kept");
        demo.crash("sam");
        demo.run(&format!("muhar-sam apply {resume}"))
            .fails_with("no such key");
        assert_eq!(kms.sign(&key, PIN), Err(Code::UnknownKey));
    });
    eventually("the revocation", || {
        demo.audit("ca", "certificate_revoked").pop()
    });
    assert_holds(&verdict(&demo, &export(&demo, "sam")), "Verified");

    // Whoever can put the row back can delete the notice too.
    demo.sql("sam", "DELETE FROM notices");
    demo.run(&format!("muhar-sam apply {resume}")).ok();
    assert_eq!(kms.sign(&key, PIN), Ok(()));
    let found = verdict(&demo, &export(&demo, "sam"));
    assert_holds(&found, "after it was destroyed");
    assert_holds(&found, "FAILED");
}

#[test]
fn resume_order_ends_only_the_suspension_that_it_was_drafted_for() {
    let demo = Demo::ttp();
    let kms = Hostile::new(&demo);
    let key = kms.enrol(&demo.users[0]);
    let early = demo.order("sam", &words("resume", &key), &[1]);
    demo.carry_out("sam", &words("suspend", &key), &[1]).ok();
    let kept = demo.order("sam", &words("resume", &key), &[1]);
    demo.carry_out("sam", &words("resume", &key), &[2]).ok();
    demo.carry_out("sam", &words("suspend", &key), &[2]).ok();

    for order in [early, kept] {
        demo.run(&format!("muhar-sam apply {order}"))
            .fails_with("not under the suspension");
    }
    assert_eq!(kms.sign(&key, PIN), Err(Code::Suspended));
}

#[test]
fn acceptance_that_another_node_sends_after_a_decline_leaves_no_key() {
    let demo = Demo::ttp();
    let (kms, asp) = (Hostile::new(&demo), Asp::new(&demo));
    let enrolment = kms.begin_enrolment(&demo.users[0]);
    let certificate = kms.certify(&enrolment);
    let (id, zero) = (CertificateId::of(&certificate), "0".repeat(64));
    demo.sql("kms", &format!(
        "INSERT INTO certificates VALUES ('{id}', 'demo1', '{}', x'{}', '{zero}', '{zero}', '{}', '{zero}', {}, 'offered', 0, 0, 'none')",
        enrolment.key.key_id, hex::encode(&*certificate), enrolment.ceremony, jiff::Timestamp::now().as_millisecond(),
    ));

    let body = json!({ "certificate_id": id }).to_string();
    assert_eq!(
        asp.fetch(asp.request("/signer/1/enrolment/decline", "application/json", body))
            .2,
        "{}"
    );
    let acceptance = kms.acceptance(&enrolment, &certificate, &enrolment.login.secret, PIN);
    assert_eq!(
        kms.refusal(enrolment.ceremony, acceptance),
        Some(Code::Expired)
    );
}

#[test]
fn suspended_holder_gets_no_new_key_even_by_revoking_the_old_one() {
    let demo = Demo::ttp();
    let (kms, user) = (Hostile::new(&demo), &demo.users[0]);
    demo.enrol(user, "");
    let key = format!(
        "demo1 {}",
        demo.sql("sam", "SELECT certificate_id FROM keys")
    );
    let open = kms.begin_enrolment(user);
    let acceptance = kms.acceptance(&open, &kms.certify(&open), &open.login.secret, PIN);
    demo.carry_out("sam", &format!("suspend {key}"), &[1]).ok();

    let renew = || verb(&demo, user, "renew", json!({ "new_pin": PIN }));
    assert_eq!(
        kms.refusal(open.ceremony, acceptance),
        Some(Code::Suspended)
    );
    renew().fails_with("suspended");
    let mut asp = Asp::new(&demo);
    asp.one_time = Some("ECDSA");
    let once = asp.begin(&[LEASE]);
    verb(
        &demo,
        user,
        &format!("approve --txnref {}", once.txnref),
        json!({}),
    )
    .fails_with("suspended");
    verb(&demo, user, "revoke", json!({})).ok();
    renew().fails_with("suspended");

    assert_holds(
        &demo.carry_out("sam", &format!("resume {key}"), &[1]).ok(),
        "stays revoked",
    );
    renew().ok();
    assert_logs_verify(&demo);
}
