//! The form of responses, and how long they stay.

use crate::harness::asp::{LEASE, base64, with};
use crate::harness::{Asp, Demo, PIN, assert_holds, eventually};

#[test]
fn responses_are_compact_and_always_carry_the_three_error_attributes() {
    let demo = Demo::ttp();
    let asp = Asp::new(&demo);
    demo.enrol(&demo.users[0], "");
    let txn = asp.begin(&[LEASE, LEASE]);
    let pending = asp.status(&txn).xml;
    demo.approve(&demo.users[0], &txn, "--reject 2", PIN).ok();
    let signed = asp.status(&txn).xml;
    let refused = asp.post("sign", "<Esign a='\t\r\n' <").xml;

    let esp = base64(
        demo.run("openssl x509 -outform DER -in kms/esp.pem")
            .bytes(),
    );
    for xml in [&pending, &signed, &refused] {
        let body = xml
            .strip_prefix(r#"<?xml version="1.0" encoding="UTF-8"?><EsignResp ver="3.3" "#)
            .unwrap();
        for banned in ["\n", "\r", "\t", "> <", "&#", "<?", "xml:", "xmlns:"] {
            assert!(!body.contains(banned), "{banned:?} in {xml}");
        }
        assert_eq!(xml.matches("xmlns").count(), 1);
        assert_holds(
            xml,
            r#"<Signature xmlns="http://www.w3.org/2000/09/xmldsig#">"#,
        );
        assert_holds(xml, &format!("<KeyInfo><X509Data><X509Certificate>{esp}<"));
    }
    let empty = r#" error="" errorCode="" errorMessage="">"#;
    assert_eq!(
        (
            pending.matches(empty).count(),
            signed.matches(empty).count()
        ),
        (1, 2)
    );
    assert_holds(
        &signed,
        r#"error="206" errorCode="206" errorMessage="User Rejected"#,
    );
    assert_holds(
        &refused,
        r#"error="101" errorCode="101" errorMessage="Invalid request format: "#,
    );

    demo.run("muhar asp update demo-asp --error-details=false")
        .ok();
    let txn = asp.begin(&[LEASE]);
    demo.approve(&demo.users[0], &txn, "--reject 1", "").ok();
    for answer in [
        asp.callback(&txn),
        asp.post(
            "sign",
            asp.signed(&with(&asp.template(&[LEASE]), "ver", "9")),
        ),
    ] {
        assert!(
            answer.error().is_some()
                && !answer.xml.contains("errorCode")
                && !answer.xml.contains("errorMessage")
        );
    }
}

#[test]
fn failing_database_is_199_or_399_and_says_to_try_again() {
    let demo = Demo::ttp();
    let asp = Asp::new(&demo);
    let (txn, request) = (asp.begin(&[LEASE]), asp.signed(&asp.template(&[LEASE])));
    demo.sql("kms", "ALTER TABLE transactions RENAME TO away");
    asp.post("sign", request.clone())
        .assert_refused(199, "try again");
    asp.status(&txn).assert_refused(399, "try again");
    demo.sql("kms", "ALTER TABLE away RENAME TO transactions");
    assert_eq!(
        (asp.post("sign", request).error(), asp.status(&txn).error()),
        (None, None)
    );
}

#[test]
fn final_responses_stay_thirty_days_or_more_and_are_then_purged() {
    let demo = Demo::ttp();
    let asp = Asp::new(&demo);
    let [kept, purged, waiting] = [(); 3].map(|()| asp.begin(&[LEASE]));
    for (txn, hours) in [(&kept, 30 * 24 - 1), (&purged, 30 * 24 + 1)] {
        demo.approve(&demo.users[0], txn, "--reject 1", "").ok();
        demo.sql(
            "kms",
            &format!(
                "UPDATE answers SET ended = ended - {hours} * 3600 WHERE txn = '{}'",
                txn.id
            ),
        );
    }
    let short = demo.variant("kms.toml", "hosting =", "retention_days = 29\nhosting =");
    demo.run(&format!("muhar kms --config {short}"))
        .fails_with("at least 30");
    demo.edit("kms.toml", "hosting =", "retention_days = 30\nhosting =");
    demo.crash("kms");
    eventually("the purge", || {
        (asp.status(&purged).error() == Some(302)).then_some(())
    });
    assert_eq!(
        (asp.status(&kept).error(), asp.status(&waiting).error()),
        (Some(199), None)
    );
}
