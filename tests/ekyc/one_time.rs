//! `/esign/3.3`. `long_term.rs` has outside programs judge these signatures beside the enrolled keys'.

use muhar_esign::Status;
use serde_json::json;

use crate::harness::asp::{ALL_KINDS, LEASE, with};
use crate::harness::responder::fetch;
use crate::harness::{Asp, Demo, PIN, assert_holds, eventually};

pub(crate) fn asp<'a>(demo: &'a Demo, algorithm: &'static str) -> Asp<'a> {
    let mut asp = Asp::new(demo);
    asp.one_time = Some(algorithm);
    asp
}

#[test]
fn one_time_key_is_fresh_certified_for_thirty_minutes_and_destroyed() {
    let demo = Demo::start("--hosting ca");
    let metrics = format!(
        "http://{}/metrics",
        demo.setting("sam", "monitor", "listen")
    );
    eventually("the SAM", || demo.is_ready("sam").then_some(()));
    eventually("the spare keys", || {
        String::from_utf8(fetch(&metrics, b"").1)
            .unwrap()
            .contains("spare_rsa_keys 2")
            .then_some(())
    });
    let mut keys = Vec::new();
    // The third RSA key is one more than the pool held.
    for (place, algorithm) in ["ECDSA", "ecdsa", "RSA", "RSA", "rsa"]
        .into_iter()
        .enumerate()
    {
        let asp = asp(&demo, algorithm);
        let txn = asp.begin(&ALL_KINDS[..2]);
        demo.approve_once(&demo.users[place / 2], &txn, "").ok();
        let answer = asp.callback(&txn);
        asp.assert_signed(&answer, &ALL_KINDS[..2]);
        assert_eq!(asp.status(&txn).xml, answer.xml);

        let certificate = answer.certificate();
        assert_eq!(certificate.public_key().is_rsa(), place >= 2);
        assert_eq!(
            certificate
                .not_after()
                .duration_since(certificate.not_before())
                .as_secs(),
            1800
        );
        assert_eq!(
            certificate.common_name(),
            format!("Demo User {}", place / 2 + 1)
        );
        assert_holds(&demo.ocsp(&certificate), ": good");
        assert!(!keys.contains(&certificate.public_key().to_der()));
        keys.push(certificate.public_key().to_der());
    }
    assert_eq!(demo.sql("sam", "SELECT count(*) FROM keys"), "0");
    assert_eq!(demo.audit("sam", "key_destroyed").len(), 5);
    crate::lifecycle::assert_logs_verify(&demo);
}

#[test]
fn one_time_transaction_keeps_the_rules_of_a_remote_one() {
    let demo = Demo::ttp();
    let (asp, user) = (asp(&demo, "ECDSA"), &demo.users[0]);
    for (name, value, code, advice) in [
        ("signingAlgorithm", "DSA", 101, "ECDSA or RSA"),
        ("signingAlgorithm", "", 101, "ECDSA or RSA"),
        ("ver", "1.0", 103, "3.0 to 3.3"),
    ] {
        asp.post(
            "sign",
            asp.signed(&with(&asp.template(&[LEASE]), name, value)),
        )
        .assert_refused(code, advice);
    }
    let template = with(
        &with(&asp.template(&ALL_KINDS[..2]), "ver", "3.0"),
        "signerid",
        "0000000001@Mobile.esp",
    );
    let txn = asp.begin_with(&template);
    asp.post("sign", asp.signed(&template))
        .assert_refused(112, "");
    demo.approve_once(&demo.users[1], &txn, "")
        .fails_with("another");
    demo.signer(
        &format!("approve --txnref {}", txn.txnref),
        "demo1",
        json!({ "pin": PIN }),
    )
    .fails_with("`kyc_pin` is needed");
    demo.approve_once(user, &txn, "--reject 1").ok();
    assert_eq!(asp.callback(&txn).document_errors(), [Some(206), None]);
    let page = asp.page(&txn);
    assert!(page.contains("name=\"txnref\"") && !page.contains("name=\"txref\""));
    assert_holds(
        &demo
            .signer("history", "demo1", json!({ "otp": user.code() }))
            .ok(),
        "Document 2",
    );

    let txn = asp.begin(&[LEASE]);
    for _ in 0..5 {
        assert_eq!(asp.status(&txn).fields.status, Status::Pending);
        demo.signer(
            &format!("approve --txnref {}", txn.txnref),
            "demo3",
            json!({ "kyc_pin": PIN, "otp": "000000" }),
        )
        .fails_with("");
    }
    asp.callback(&txn).assert_refused(114, "");
}

#[test]
fn one_time_transaction_waits_through_an_outage_of_the_ca_or_the_sam() {
    let demo = Demo::ttp();
    let asp = asp(&demo, "ECDSA");
    let txn = asp.begin(&[LEASE]);
    for (service, user) in ["ca", "sam"].into_iter().zip(&demo.users) {
        demo.without(service, || {
            demo.approve_once(user, &txn, "").fails_with("try again")
        });
    }
    demo.crash("kms");
    assert_holds(&asp.page(&txn), "id=\"attempts\">5<");
    demo.approve_once(&demo.users[2], &txn, "").ok();
    asp.assert_signed(&asp.callback(&txn), &[LEASE]);
}
