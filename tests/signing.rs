//! Signing, as an ASP and a signer see it.

use std::sync::atomic::Ordering;

use muhar_esign::Status;
use serde_json::json;

use crate::harness::asp::{LEASE, hash, with};
use crate::harness::postgres::Postgres;
use crate::harness::relay::with_tls;
use crate::harness::{Asp, Demo, Doc, PIN, WRONG_PIN, assert_holds, eventually};

const FIVE: [Doc; 5] = [
    ("One.", "PKCS7"),
    ("Two.", "raw"),
    ("तीन।", "pkcs7"),
    ("", "raw"),
    ("Five.\r\n", "PKCS7"),
];

fn signs_with_every_key_type(demo: &Demo) {
    let asp = Asp::new(demo);
    for (user, (algorithm, key)) in demo.users.iter().zip([
        ("ecdsa", "P-256"),
        ("rsa", "(2048 bit)"),
        ("rsa3072", "(3072 bit)"),
    ]) {
        demo.enrol(user, &format!("--algorithm {algorithm}"));
        let txn = asp.begin(&FIVE);
        demo.approve(user, &txn, "", PIN).ok();
        let answer = asp.callback(&txn);
        asp.assert_signed(&answer, &FIVE);
        assert_eq!(asp.status(&txn).xml, answer.xml);

        let certificate = demo.file(answer.certificate().to_pem());
        assert_holds(
            &demo
                .run(&format!("openssl x509 -noout -text -in {certificate}"))
                .ok(),
            key,
        );
        let cms = demo
            .run(&format!(
                "openssl cms -cmsout -print -inform DER -in {}",
                demo.file(answer.signature(0))
            ))
            .ok();
        for part in ["eContent: <ABSENT>", "signingTime", "signingCertificateV2"] {
            assert_holds(&cms, part);
        }
        assert_eq!(cms.matches("d.certificate:").count(), 1);
    }
}

#[test]
fn every_key_type_signs_at_the_ca_on_sqlite() {
    signs_with_every_key_type(&Demo::start("--hosting ca"));
}

#[test]
fn every_key_type_signs_at_a_third_party_on_postgresql() {
    let postgres = Postgres::start();
    let demo = Demo::start(&format!("--hosting ttp --database {}", postgres.url()));
    signs_with_every_key_type(&demo);
    assert!(!demo.path("sam/sam.db").exists());
}

#[test]
fn declined_documents_carry_206_and_declining_all_is_199() {
    let demo = Demo::ttp();
    let (asp, user) = (Asp::new(&demo), &demo.users[0]);
    demo.enrol(user, "");
    let txn = asp.begin(&FIVE[..3]);
    demo.approve(user, &txn, "--reject 4", PIN)
        .fails_with("no document 4");
    demo.approve(user, &txn, "--reject 1,3", PIN).ok();
    let answer = asp.callback(&txn);
    assert_eq!(
        (answer.fields.status, answer.document_errors()),
        (Status::Signed, vec![Some(206), None, Some(206)])
    );
    assert!(asp.verifies(&answer, 1, FIVE[1]));

    let txn = asp.begin(&FIVE[..2]);
    demo.approve(user, &txn, "--reject 1,2", "").ok();
    let answer = asp.callback(&txn);
    answer.assert_refused(199, "cancelled");
    assert_eq!(
        (answer.document_errors(), answer.fields.certificate),
        (vec![Some(206); 2], None)
    );
    demo.approve(user, &txn, "", PIN)
        .fails_with("was cancelled");
}

#[test]
fn fifth_failed_attempt_ends_the_transaction_with_114() {
    let demo = Demo::ttp();
    let asp = Asp::new(&demo);
    demo.enrol(&demo.users[0], "");
    let txn = asp.begin(&[LEASE]);
    for left in (1..5).rev() {
        demo.approve(&demo.users[left % 2], &txn, "", WRONG_PIN)
            .fails_with(&format!("Attempts left: {left}"));
    }
    assert_eq!(asp.status(&txn).fields.status, Status::Pending);
    demo.approve(&demo.users[0], &txn, "", WRONG_PIN)
        .fails_with("five failed attempts");
    asp.callback(&txn).assert_refused(114, "five times");
    demo.approve(&demo.users[0], &txn, "", PIN)
        .fails_with("five failed attempts");
}

#[test]
fn max_wait_period_ends_the_transaction_with_113_unasked() {
    let demo = Demo::ttp();
    let asp = Asp::new(&demo);
    let txn = asp.begin_with(&with(&asp.template(&[LEASE]), "maxWaitPeriod", "7"));
    let left: i64 = demo
        .sql("kms", "SELECT expires - unixepoch() FROM transactions")
        .parse()
        .unwrap();
    assert!((361..=420).contains(&left), "{left}");
    demo.sql("kms", "UPDATE transactions SET expires = expires - 420");
    let answer = asp.callback(&txn);
    answer.assert_refused(113, "maxWaitPeriod");
    assert_eq!(answer.document_errors(), [Some(299)]);
    demo.approve(&demo.users[0], &txn, "", PIN)
        .fails_with("expired");
}

#[test]
fn outage_costs_no_attempt_and_the_transaction_waits() {
    let demo = Demo::ttp();
    let (asp, user) = (Asp::new(&demo), &demo.users[0]);
    demo.enrol(user, "");
    let txn = asp.begin(&[LEASE]);
    demo.without("sam", || {
        (0..6).for_each(|_| drop(demo.approve(user, &txn, "", PIN).fails_with("try again")))
    });
    demo.approve(user, &txn, "", PIN).ok();
    asp.assert_signed(&asp.callback(&txn), &[LEASE]);
}

#[test]
fn callback_follows_no_redirect() {
    let demo = Demo::ttp();
    let asp = Asp::new(&demo);
    asp.inbox.status.store(307, Ordering::SeqCst);
    demo.approve(&demo.users[0], &asp.begin(&[LEASE]), "--reject 1", "")
        .ok();
    eventually("a failed attempt", || {
        demo.read("run/kms.log")
            .contains("the answer was 307")
            .then_some(())
    });
}

#[test]
fn https_callback_waits_until_the_endpoints_ca_is_trusted() {
    let demo = Demo::ttp();
    let asp = Asp::new(&demo);
    let origin = format!(
        "https://localhost:{}",
        with_tls(&demo, &asp.origin["http://".len()..]).port()
    );
    demo.run(&format!(
        "muhar asp update demo-asp --origin {origin} --origin {}",
        asp.origin
    ))
    .ok();
    let txn = asp.begin_with(&with(&asp.template(&[LEASE]), "responseUrl", &origin));
    demo.approve(&demo.users[0], &txn, "--reject 1", "").ok();
    eventually("a failed attempt", || {
        demo.read("run/kms.log")
            .contains("UnknownIssuer")
            .then_some(())
    });
    assert!(asp.inbox.posts.lock().unwrap().is_empty());

    demo.edit(
        "kms.toml",
        "[esp]",
        "[callbacks]\nca_certificates = \"tls-ca.pem\"\n\n[esp]",
    );
    demo.crash("kms");
    asp.callback(&txn).assert_refused(199, "cancelled");
}

#[test]
fn named_signer_cannot_be_replaced() {
    let demo = Demo::ttp();
    let (asp, first, second) = (Asp::new(&demo), &demo.users[0], &demo.users[1]);
    demo.enrol(first, "");
    demo.enrol(second, "");
    for (attribute, signer, refusal) in [
        ("signerid", "DEMO1", "another signer"),
        ("username", "demo1@username.esp", "another signer"),
        ("signerid", "0000000001@Mobile.esp", "another signer"),
        ("signerid", "demop0001a@PAN.esp", "another signer"),
    ] {
        let template = asp
            .template(&[LEASE])
            .replace("signerid=\"\"", &format!("{attribute}=\"{signer}\""));
        let txn = asp.begin_with(&template);
        demo.approve(second, &txn, "", PIN).fails_with(refusal);
        demo.approve(first, &txn, "", PIN).ok();
        assert_eq!(asp.status(&txn).certificate().common_name(), "Demo User 1");
    }
}

#[test]
fn signing_algorithm_picks_among_certificates_and_never_refuses() {
    let demo = Demo::ttp();
    let (asp, user) = (Asp::new(&demo), &demo.users[0]);
    let signs_with_rsa = |wanted: &str| {
        let txn = asp.begin_with(
            &asp.template(&[LEASE])
                .replace(" aspId", &format!(" signingAlgorithm=\"{wanted}\" aspId")),
        );
        demo.approve(user, &txn, "", PIN).ok();
        asp.status(&txn).certificate().public_key().is_rsa()
    };
    demo.enrol(user, "");
    assert!(!signs_with_rsa("RSA"));
    demo.enrol(user, "--algorithm rsa");
    assert_eq!(
        ["RSA", "ECDSA", "", "DSA"].map(signs_with_rsa),
        [true, false, true, true]
    );

    // Once the ECDSA key is known to be locked, the preference no longer leads to it.
    let ecdsa = || {
        asp.begin_with(
            &asp.template(&[LEASE])
                .replace(" aspId", " signingAlgorithm=\"ECDSA\" aspId"),
        )
    };
    for _ in 0..6 {
        demo.approve(user, &ecdsa(), "", WRONG_PIN)
            .fails_with("wrong");
    }
    assert!(signs_with_rsa("ECDSA"));
}

#[test]
fn at_the_ca_a_signer_without_a_certificate_is_told_to_enrol() {
    let demo = Demo::start("--hosting ca");
    let asp = Asp::new(&demo);
    let txn = asp.begin(&[LEASE]);
    demo.signer(
        &format!("approve --txnref {}", txn.txnref),
        "demo1",
        json!({ "pin": PIN }),
    )
    .fails_with("`otp` is needed");
    demo.approve(&demo.users[0], &txn, "", PIN)
        .fails_with("Enrol one");
    assert_eq!(demo.sql("kms", "SELECT failures FROM transactions"), "0");
}

#[test]
fn expect_and_trust_stop_the_signer_before_any_secret_is_sent() {
    let demo = Demo::ttp();
    let (asp, user) = (Asp::new(&demo), &demo.users[0]);
    let fingerprint = demo.run("muhar kms fingerprint").ok();
    demo.enrol(user, &format!("--trust {fingerprint}"));
    let (txn, [one, two, other]) = (asp.begin(&FIVE[..2]), ["One.", "Two.", "Other."].map(hash));
    demo.approve(user, &txn, &format!("--expect {one}"), PIN)
        .fails_with("document 2");
    demo.approve(
        user,
        &txn,
        &format!("--expect {one} --expect {two} --expect {other}"),
        PIN,
    )
    .fails_with("no document has");
    demo.approve(user, &txn, &format!("--trust {other}"), PIN)
        .fails_with(fingerprint.trim());
    demo.approve(
        user,
        &asp.begin(&[FIVE[0], ("One.", "raw")]),
        &format!("--expect {one}"),
        PIN,
    )
    .fails_with("document 2");
    assert_eq!(demo.audit("sam", "pin_checked").len(), 0);
    demo.approve(
        user,
        &txn,
        &format!("--expect {one} --expect {two} --trust {fingerprint}"),
        PIN,
    )
    .ok();

    // A KMS that names one SAM's key cannot pass off an encryption key that another signed.
    demo.edit("kms.toml", "sam_key = \"sam/", "sam_key = \"kyc/");
    demo.crash("kms");
    demo.approve(user, &asp.begin(&[LEASE]), "", PIN)
        .fails_with("has not signed");
}
