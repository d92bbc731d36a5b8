//! A restored SAM: its keys, their standing and its receipts.

use muhar_protocol::api::{Code, RevokeLostKey};
use muhar_protocol::{Blob, CertificateId, KeyAction, KeyId, Purpose, Reason};
use serde_json::json;

use super::{back_up, catch_up, catch_up_with};
use crate::audit::export;
use crate::harness::hostile::Key;
use crate::harness::{Demo, Hostile, PIN, WRONG_PIN, assert_holds, clock, eventually};
use crate::lifecycle::portal::verb;
use crate::lifecycle::{assert_logs_verify, sign};

#[test]
fn receipt_from_before_a_restore_verifies_with_the_key_from_after_it() {
    let demo = Demo::ttp();
    let user = &demo.users[0];
    demo.enrol(user, "");
    back_up(&demo, "sam");
    let receipt = format!("mine/{}.json", sign(&demo, user, PIN).fields.res_code);
    verb(&demo, user, "history --receipts mine", json!({})).ok();
    let demo = demo.reopen(|demo| {
        demo.lose_token("sam", "sam.toml");
        demo.lose_database("sam");
        demo.with_officers("muhar-sam restore sam.backup", &[1, 2])
            .ok();
    });
    export(&demo, "sam");

    let check = |keys: &str| {
        demo.run(&format!(
            "muhar audit verify-receipt {receipt} --key {keys}"
        ))
    };
    check("sam.log/key").ok();
    demo.write("new.key", demo.read("sam.log/key"));
    let advice = check("new.key").fails_with("restored to a new token");
    assert!(!advice.contains("forged"));
    check("new.key --key sam.log/succession").ok();
    // The note adds nothing on its own word.
    check("sam.log/succession").fails_with("no trusted key");
    assert_holds(
        &verb(&demo, &demo.users[0], "history --receipts again", json!({})).fails_with("receipt"),
        "restored from a backup",
    );
}

#[test]
fn i10_restored_sam_revokes_suspends_and_locks_again_and_its_log_can_be_caught_up_from() {
    let demo = Demo::ttp();
    let kms = Hostile::new(&demo);
    let [revoked, suspended, resumed, changed, guessed] =
        [0, 0, 1, 1, 2].map(|user| kms.enrol(&demo.users[user]));
    back_up(&demo, "sam");
    for (verb, key) in [
        ("revoke", &revoked),
        ("suspend", &suspended),
        ("suspend", &resumed),
        ("resume", &resumed),
    ] {
        demo.carry_out(
            "sam",
            &format!("{verb} {} {}", key.username, key.certificate_id),
            &[1],
        )
        .ok();
    }
    demo.sql("kyc", "DELETE FROM used_codes");
    let otp = demo.users[1].code_at(jiff::Timestamp::now().as_second() as u64);
    let login = kms
        .try_login(
            &changed.username,
            Purpose::ResetPin,
            &demo.users[1].kyc_pin,
            &otp,
        )
        .unwrap();
    let (ceremony, reset) = kms.key_request(&changed, &login, |_, _| {
        KeyAction::ResetPin("284619-guava".parse().unwrap())
    });
    kms.call(ceremony, reset).unwrap();
    for _ in 0..4 {
        assert_eq!(kms.sign(&guessed, WRONG_PIN), Err(Code::WrongPin));
    }
    let revoked_at = demo.audit("sam", "key_destroyed")[0]["time"].clone();

    let (demo, told) = catch_up(demo, "sam");
    assert_holds(
        &told,
        &format!("Revoked again: demo1 {}", revoked.certificate_id),
    );
    // The first export is lost too, and the same backup is restored once more.
    demo.run("rm -r late").ok();
    let (demo, _) = catch_up(demo, "sam");

    let kms = Hostile::new(&demo);
    assert_eq!(kms.sign(&guessed, WRONG_PIN), Err(Code::WrongPin));
    assert_eq!(
        [&revoked, &suspended, &resumed, &changed, &guessed].map(|key| kms.sign(key, PIN)),
        [
            Err(Code::UnknownKey),
            Err(Code::Suspended),
            Ok(()),
            Err(Code::Locked),
            Err(Code::Locked)
        ]
    );
    assert_eq!(
        demo.audit("sam", "key_destroyed")[0]["effective"],
        revoked_at
    );
    assert_logs_verify(&demo);
}

#[test]
fn key_that_a_restore_lost_hides_no_older_one_and_only_its_holder_can_revoke_it() {
    let demo = Demo::ttp();
    let user = &demo.users[0];
    demo.enrol(user, "");
    let older = sign(&demo, user, PIN).certificate();
    back_up(&demo, "sam");
    verb(&demo, user, "renew", json!({ "new_pin": "284619-guava" })).ok();
    let newer = sign(&demo, user, "284619-guava").certificate();

    let (demo, told) = catch_up(demo, "sam");
    assert_holds(&told, "Lost, so its holder must enrol again: demo1");
    let (kms, user) = (Hostile::new(&demo), &demo.users[0]);
    eventually("the KMS to look", || {
        (demo.sql("kms", "SELECT count(*) FROM sam_restores") == "1").then_some(())
    });
    assert_eq!(sign(&demo, user, PIN).certificate().der(), older.der());

    // Another subscriber asks, with a KMS that is on their side.
    let mut refusals = Vec::new();
    for certificate in [&older, &newer] {
        let claimed = Key {
            username: demo.users[1].username.clone(),
            key_id: KeyId::random(),
            certificate_id: CertificateId::of(certificate.der()),
            certificate: certificate.clone(),
        };
        let (ceremony, request) = kms.key_request(
            &claimed,
            &kms.login(&demo.users[1], Purpose::Revoke),
            |_, _| KeyAction::Revoke(Reason::Unspecified),
        );
        refusals.push(kms.refusal(
            ceremony,
            RevokeLostKey {
                request,
                certificate: Blob(certificate.der().into()),
            },
        ));
    }
    assert_eq!(refusals, [Some(Code::UnknownKey), None]);
    assert_eq!(
        eventually("the CA's verdict", || demo
            .audit("ca", "certificate_revoked")
            .pop())["outcome"],
        "not_approved"
    );
    assert_holds(&verb(&demo, user, "certificates", json!({})).ok(), "lost");

    verb(
        &demo,
        user,
        &format!("revoke --certificate {}", hex::encode(newer.serial())),
        json!({}),
    )
    .ok();
    demo.wait_for_ocsp(&newer, ": revoked");
    assert_holds(&demo.ocsp(&older), ": good");
    // What the KMS asks all day, and has now been answered, stays out of the process's log.
    assert!(!demo.read("run/sam.log").contains("/sam/1/restore"));
    assert_logs_verify(&demo);
}

#[test]
fn i10_suspension_outlives_a_resume_from_another_history_or_from_a_wrong_clock() {
    let demo = Demo::ttp();
    let [key, misdated] = [0, 1].map(|user| Hostile::new(&demo).enrol(&demo.users[user]));
    let order = |demo: &Demo, verb: &str, key: &Key| {
        drop(
            demo.carry_out(
                "sam",
                &format!("{verb} {} {}", key.username, key.certificate_id),
                &[1],
            )
            .ok(),
        )
    };
    order(&demo, "suspend", &misdated);
    clock::travel_to(jiff::Timestamp::now() + jiff::SignedDuration::from_hours(2400));
    order(&demo, "resume", &misdated);
    clock::travel_to(jiff::Timestamp::now());
    back_up(&demo, "sam");
    for verb in ["suspend", "resume", "suspend", "resume"] {
        order(&demo, verb, &key);
    }
    let (demo, _) = catch_up(demo, "sam");
    demo.run("mv late first").ok();

    order(&demo, "suspend", &key);
    order(&demo, "suspend", &misdated);
    let (demo, _) = catch_up_with(demo, "sam", "first");
    let kms = Hostile::new(&demo);
    assert_eq!(
        [kms.sign(&key, PIN), kms.sign(&misdated, PIN)],
        [Err(Code::Suspended); 2]
    );
}

#[test]
fn lost_key_is_found_again_in_a_later_backup() {
    let demo = Demo::ttp();
    back_up(&demo, "sam");
    demo.enrol(&demo.users[0], "");
    demo.run("muhar-sam backup --out later.backup").ok();
    let wait_for = |demo: &Demo, status: &str| {
        eventually(status, || {
            (demo.sql("kms", "SELECT status FROM certificates") == status).then_some(())
        })
    };
    let (demo, _) = catch_up(demo, "sam");
    wait_for(&demo, "lost");

    let demo = demo.reopen(|demo| {
        demo.sql(
            "kms",
            "UPDATE certificates SET created_ms = created_ms - 86400000",
        );
        demo.lose_database("sam");
        demo.with_officers("muhar-sam restore later.backup", &[1, 2])
            .ok();
    });
    wait_for(&demo, "active");
    sign(&demo, &demo.users[0], PIN);
}
