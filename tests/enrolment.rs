//! Enrolment: the certificate that comes of it, and what is left when it is not finished.

use muhar_pki::Certificate;
use muhar_protocol::api::{ConfirmCertificate, WithdrawCertificate};
use serde_json::json;

use crate::harness::asp::{LEASE, base64, hash};
use crate::harness::{Asp, Demo, Hostile, PIN, assert_holds, eventually};

#[test]
fn certificate_follows_the_profile_and_lasts_two_years() {
    let demo = Demo::ttp();
    demo.edit(
        "ca.toml",
        "[authority]",
        "[authority]\npolicies = [\"2.23.42.0\"]",
    );
    demo.crash("ca");
    assert_eq!(
        demo.enrol(&demo.users[0], "").trim(),
        base64("enrol-1|1|demo1")
    );
    let der = hex::decode(demo.sql(
        "ca",
        "SELECT hex(der) FROM certificates WHERE status = 'valid'",
    ))
    .unwrap();
    let text = demo
        .run(&format!(
            "openssl x509 -noout -text -inform DER -in {}",
            demo.file(&der)
        ))
        .ok();
    for part in [
        "Subject: C = IN, O = Personal, postalCode = 110001, ST = Delhi, pseudonym = ",
        &format!("serialNumber = {}, CN = Demo User 1", hash("DEMOP0001A")),
        "Key Usage: critical Digital Signature, Non Repudiation",
        "E-mail Protection, 1.3.6.1.4.1.311.10.3.12, 1.2.840.113583.1.1.5",
        "Subject Key Identifier",
        "Authority Key Identifier",
        "OCSP - URI:http://127.0.0.1",
        &format!(
            "/issuing/{:02x}.crl",
            Certificate::from_der(&der).unwrap().serial()[15]
        ),
        "CA:FALSE",
        "P-256",
        "Policy: ",
    ] {
        // Versions of openssl differ in their spacing.
        assert_holds(
            &text.split_whitespace().collect::<String>(),
            &part.replace(' ', ""),
        );
    }
    let certificate = Certificate::from_der(&der).unwrap();
    assert_eq!(
        certificate
            .not_after()
            .duration_since(certificate.not_before())
            .as_hours()
            / 24,
        730
    );
    assert!(
        !demo
            .run("openssl x509 -noout -text -in ca/issuing.pem")
            .ok()
            .contains("Policy")
    );
}

#[test]
fn weak_pin_or_foreign_origin_is_refused_before_the_code_is_spent() {
    let demo = Demo::ttp();
    let user = &demo.users[0];
    let (otp, foreign) = (user.code(), base64("enrol-1|https://elsewhere.example/"));
    let secrets = |pin| json!({ "kyc_pin": user.kyc_pin, "otp": otp, "pin": pin });
    for (pin, rule) in [
        ("73915", "six characters"),
        ("123456", "run"),
        ("111111", "repetitive"),
    ] {
        demo.try_enrol(user, "", secrets(pin)).fails_with(rule);
    }
    demo.signer(&format!("enrol --txnreq {foreign}"), "demo1", secrets(PIN))
        .fails_with("not registered");
    demo.try_enrol(user, "", secrets(PIN)).ok();
}

#[test]
fn abandoned_or_declined_enrolment_leaves_no_key_and_no_valid_certificate() {
    let demo = Demo::ttp();
    let kms = Hostile::new(&demo);
    let (abandoned, declined) = (
        kms.begin_enrolment(&demo.users[0]),
        kms.begin_enrolment(&demo.users[1]),
    );
    let certificate = kms.certify(&abandoned);
    let certificate_id = muhar_protocol::CertificateId::of(&kms.certify(&declined));
    kms.call(declined.ceremony, WithdrawCertificate { certificate_id })
        .unwrap();
    let statuses = || demo.sql("ca", "SELECT status FROM certificates ORDER BY account");
    assert_eq!(statuses(), "pending\nheld");

    demo.sql(
        "ca",
        "UPDATE certificates SET accept_by = accept_by - 16 * 60",
    );
    eventually("the CA's sweep", || {
        (statuses() == "held\nheld").then_some(())
    });
    assert_eq!(demo.sql("sam", "SELECT count(*) FROM keys"), "0");

    // The hold was the KMS's doing, so it gives way to the signer's acceptance.
    let acceptance = kms.acceptance(&abandoned, &certificate, &abandoned.login.secret, PIN);
    let receipt = kms.call(abandoned.ceremony, acceptance).unwrap().receipt;
    kms.call(abandoned.ceremony, ConfirmCertificate { receipt })
        .unwrap();
    assert_eq!(statuses(), "valid\nheld");
}

#[test]
fn accepted_certificate_cannot_be_withdrawn_by_the_kms() {
    let demo = Demo::ttp();
    let kms = Hostile::new(&demo);
    let certificate_id = kms.enrol(&demo.users[0]).certificate_id;
    kms.call(
        muhar_protocol::CeremonyId::random(),
        WithdrawCertificate { certificate_id },
    )
    .unwrap();
    assert_eq!(demo.sql("ca", "SELECT status FROM certificates"), "valid");
}

#[test]
fn acceptance_that_the_ca_missed_is_settled_later() {
    let demo = Demo::ttp();
    let (asp, user) = (Asp::new(&demo), &demo.users[0]);
    demo.sql(
        "ca",
        "CREATE TRIGGER down BEFORE UPDATE ON certificates BEGIN SELECT RAISE(ABORT, 'down'); END",
    );
    demo.enrol(user, "");
    let txn = asp.begin(&[LEASE]);
    demo.approve(user, &txn, "", PIN).fails_with("try again");

    demo.sql("ca", "DROP TRIGGER down");
    demo.sql("kms", "UPDATE certificates SET settle_at = 0");
    eventually("settling", || {
        (demo.sql("kms", "SELECT status FROM certificates") == "active").then_some(())
    });
    assert_eq!(demo.sql("ca", "SELECT status FROM certificates"), "valid");
    demo.approve(user, &txn, "", PIN).ok();
}
