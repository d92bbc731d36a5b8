//! A subscriber's own hands on their keys, through `muhar signer`.

use jiff::SignedDuration;
use muhar_protocol::api::Code;
use serde_json::{Value, json};

use super::{assert_logs_verify, sign};
use crate::harness::asp::LEASE;
use crate::harness::tools::{Ran, all_bytes, holds_bytes};
use crate::harness::{Asp, Demo, Hostile, PIN, User, WRONG_PIN, assert_holds, clock, eventually};

const NEW_PIN: &str = "284619-guava";

/// With the account's KYC PIN and a right code, unless `secrets` has others.
pub(crate) fn verb(demo: &Demo, user: &User, words: &str, mut secrets: Value) -> Ran {
    // Forgetting the spent codes spares the test half a minute for each login.
    demo.sql("kyc", "DELETE FROM used_codes");
    for (name, value) in [
        ("kyc_pin", user.kyc_pin.clone()),
        ("otp", user.code_at(clock::now().as_second() as u64)),
    ] {
        secrets
            .as_object_mut()
            .unwrap()
            .entry(name)
            .or_insert(value.into());
    }
    demo.signer(words, user.username.as_str(), secrets)
}

#[test]
fn pin_changes_with_the_old_one_and_a_locked_one_is_reset_with_two_factors() {
    let demo = Demo::ttp();
    let user = &demo.users[0];
    demo.enrol(user, "");
    let certificate = sign(&demo, user, PIN).certificate();
    let change = |secrets| verb(&demo, user, "change-pin", secrets);
    change(json!({ "pin": PIN })).fails_with("`new_pin` is needed");
    change(json!({ "pin": PIN, "new_pin": "123456" })).fails_with("run of four");
    change(json!({ "pin": PIN, "new_pin": NEW_PIN, "otp": "000000" })).fails_with("not accepted");
    change(json!({ "pin": PIN, "new_pin": NEW_PIN, "kyc_pin": null })).ok();
    sign(&demo, user, NEW_PIN);

    // Guesses at signing and at changing share one count.
    demo.approve(user, &Asp::new(&demo).begin(&[LEASE]), "", PIN)
        .fails_with("wrong");
    for _ in 0..4 {
        change(json!({ "pin": WRONG_PIN, "new_pin": PIN })).fails_with("PIN is wrong");
    }
    change(json!({ "pin": NEW_PIN, "new_pin": PIN })).fails_with("locked");
    assert_holds(&verb(&demo, user, "certificates", json!({})).ok(), "locked");

    verb(
        &demo,
        user,
        "reset-pin",
        json!({ "new_pin": PIN, "kyc_pin": WRONG_PIN }),
    )
    .fails_with("not accepted");
    verb(&demo, user, "reset-pin", json!({ "new_pin": PIN })).ok();
    assert_eq!(
        sign(&demo, user, PIN).certificate().der(),
        certificate.der()
    );
    assert_holds(&verb(&demo, user, "certificates", json!({})).ok(), "active");
    assert_eq!(
        ["pin_changed", "key_locked", "pin_reset"].map(|event| demo.audit("sam", event).len()),
        [1, 1, 1]
    );
    assert_logs_verify(&demo);
    assert!(!holds_bytes(
        &all_bytes(demo.folder.path()),
        NEW_PIN.as_bytes()
    ));
}

#[test]
fn revocation_destroys_the_key_and_reaches_a_ca_that_was_down() {
    let demo = Demo::ttp();
    let user = &demo.users[0];
    demo.enrol(user, "");
    let certificate = sign(&demo, user, PIN).certificate();
    verb(&demo, user, "revoke", json!({ "kyc_pin": WRONG_PIN })).fails_with("not accepted");
    demo.without("ca", || {
        verb(&demo, user, "revoke --reason key-compromise", json!({})).ok();
        assert_eq!(demo.sql("sam", "SELECT count(*) FROM keys"), "0");
        demo.crash("sam");
        demo.crash("kms");
    });
    demo.wait_for_ocsp(&certificate, "keyCompromise");
    assert_holds(&demo.crl(), &hex::encode_upper(certificate.serial()));

    demo.approve(user, &Asp::new(&demo).begin(&[LEASE]), "", PIN)
        .fails_with("no usable certificate");
    verb(&demo, user, "reset-pin", json!({ "new_pin": NEW_PIN }))
        .fails_with("no current certificate");
    assert_holds(
        &verb(&demo, user, "certificates", json!({})).ok(),
        "revoked",
    );
    assert_logs_verify(&demo);
}

#[test]
fn account_renews_chooses_among_its_certificates_and_sees_only_its_own_history() {
    let demo = Demo::ttp();
    let (user, other) = (&demo.users[0], &demo.users[1]);
    demo.enrol(user, "");
    let first = sign(&demo, user, PIN);
    let old = hex::encode(first.certificate().serial());
    verb(
        &demo,
        user,
        "renew --algorithm rsa",
        json!({ "new_pin": NEW_PIN }),
    )
    .ok();
    assert!(
        sign(&demo, user, NEW_PIN)
            .certificate()
            .public_key()
            .is_rsa()
    );

    assert_holds(
        &verb(&demo, user, "revoke", json!({})).fails_with("--certificate"),
        &old,
    );
    verb(
        &demo,
        other,
        &format!("revoke --certificate {old}"),
        json!({}),
    )
    .fails_with("no current certificate");
    verb(
        &demo,
        user,
        &format!("choose --certificate {old}"),
        json!({}),
    )
    .ok();
    assert_eq!(
        sign(&demo, user, PIN).certificate().der(),
        first.certificate().der()
    );
    assert_eq!(
        verb(&demo, user, "certificates --out mine", json!({}))
            .ok()
            .lines()
            .count(),
        2
    );
    assert_eq!(
        demo.read(&format!("mine/{old}.pem")),
        first.certificate().to_pem()
    );
    verb(
        &demo,
        user,
        &format!("revoke --certificate {old}"),
        json!({}),
    )
    .ok();
    demo.wait_for_ocsp(&first.certificate(), "revoked");
    sign(&demo, user, NEW_PIN);

    // More than a page of history, which outlasts the transactions.
    demo.sql("kms", "DELETE FROM answers");
    assert_eq!(verb(&demo, other, "history", json!({})).ok(), "");
    assert_eq!(
        verb(&demo, user, "history --receipts mine", json!({}))
            .ok()
            .matches("Document 1")
            .count(),
        4
    );
    demo.sql("kms", "INSERT INTO history SELECT account, place || value, replace(signing, place, place || value), period FROM history, generate_series(1, 9)");
    assert_eq!(
        verb(&demo, user, "history", json!({}))
            .ok()
            .matches("Demo ASP")
            .count(),
        40
    );
    crate::audit::export(&demo, "sam");
    let (receipt, signature) = (
        format!("mine/{}.json", first.fields.res_code),
        demo.file(first.signature(0)),
    );
    demo.run(&format!(
        "muhar audit verify-receipt {receipt} --key sam.log/key --signature {signature}"
    ))
    .ok();

    let asp = Asp::new(&demo);
    let session = format!("demo1 99999999999 {}", "0".repeat(64));
    let forged = asp.request(
        "/signer/1/portal/history",
        "application/json",
        json!({ "session": session }).to_string(),
    );
    assert_holds(&asp.fetch(forged).2, "logged_out");
}

#[test]
fn kyc_pin_changes_with_both_factors() {
    let demo = Demo::ttp();
    let user = &demo.users[0];
    verb(
        &demo,
        user,
        "change-kyc-pin",
        json!({ "kyc_pin": WRONG_PIN, "new_pin": NEW_PIN }),
    )
    .fails_with("not accepted");
    verb(&demo, user, "change-kyc-pin", json!({ "new_pin": NEW_PIN })).ok();
    verb(&demo, user, "renew", json!({ "new_pin": PIN })).fails_with("not accepted");
    verb(
        &demo,
        user,
        "renew",
        json!({ "kyc_pin": NEW_PIN, "new_pin": PIN }),
    )
    .ok();
    assert_eq!(demo.audit("kyc", "kyc_pin_changed").len(), 1);
}

#[test]
fn failures_at_the_portal_do_not_pause_signing() {
    let demo = Demo::start("--hosting ca");
    let user = &demo.users[0];
    demo.enrol(user, "");
    for _ in 0..5 {
        demo.signer("history", "demo1", json!({ "otp": "000000" }))
            .fails_with("not accepted");
    }
    assert_eq!(demo.audit("kyc", "account_paused").len(), 1);
    sign(&demo, user, PIN);
}

#[test]
fn expired_keys_are_destroyed_and_others_stay() {
    let demo = Demo::ttp();
    let kms = Hostile::new(&demo);
    let lasting = kms.enrol(&demo.users[0]);
    demo.edit("ca.toml", "[authority]", "[authority]\nvalidity_days = 1");
    demo.crash("ca");
    let brief = Hostile::new(&demo).enrol(&demo.users[1]);
    demo.sql(
        "sam",
        "UPDATE keys SET not_after = 1 WHERE account = 'demo1'",
    );
    assert_eq!(kms.sign(&brief, PIN), Ok::<_, Code>(()));

    // A clock that has only just leapt ahead destroys nothing.
    let today = clock::now();
    let demo = demo.reopen(|_| clock::travel_to(today + SignedDuration::from_hours(49)));
    eventually("the leap", || demo.audit("sam", "clock_leapt").pop());
    let demo = demo.reopen(|demo| {
        assert!(demo.audit("sam", "key_destroyed").is_empty());
        demo.run("muhar-sam confirm-clock").ok();
    });
    let destroyed = eventually("the sweep", || demo.audit("sam", "key_destroyed").pop());
    assert_eq!(
        (&destroyed["key_id"], &destroyed["reason"]),
        (&json!(brief.key_id), &json!("expired"))
    );
    assert_eq!(demo.audit("sam", "key_destroyed").len(), 1);
    assert_holds(&demo.run("muhar-sam keys demo2").ok(), "key destroyed");
    assert!(
        !demo
            .run(&format!("muhar-sam keys {}", lasting.username))
            .ok()
            .contains("destroyed")
    );
}

#[test]
fn holder_of_an_expired_certificate_is_told_so_after_the_right_pin_and_loses_no_attempt() {
    let demo = Demo::ttp();
    demo.edit("ca.toml", "[authority]", "[authority]\nvalidity_days = 1");
    demo.crash("ca");
    demo.enrol(&demo.users[0], "");
    let txn = Asp::new(&demo).begin(&[LEASE]);
    // The test's ASP keeps real time, so the transaction is made to last.
    demo.sql("kms", "UPDATE transactions SET expires = expires + 400000");
    let later = clock::now() + SignedDuration::from_hours(72);
    let demo = demo.reopen(|demo| {
        clock::travel_to(later);
        demo.run("muhar-sam confirm-clock").ok();
    });
    eventually("the sweep", || demo.audit("sam", "key_destroyed").pop());

    let user = &demo.users[0];
    demo.approve(user, &txn, "", PIN).fails_with("has expired");
    demo.approve(user, &txn, "", WRONG_PIN)
        .fails_with("Attempts left: 4");
    assert_logs_verify(&demo);
}
