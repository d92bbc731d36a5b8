//! Each fault gets its signed error of eSign 3.3, section 5, and changes nothing.

use muhar_pki::Certificate;
use muhar_protocol::CertificateId;

use crate::harness::asp::{LEASE, SIGNATURE, hash, ist, with};
use crate::harness::{Asp, Demo};

fn assert_nothing_stored(demo: &Demo) {
    assert_eq!(demo.sql("kms", "SELECT count(*) FROM transactions"), "0");
}

#[test]
fn malformed_unsigned_altered_and_oversized_requests_are_refused() {
    let demo = Demo::ttp();
    let asp = Asp::new(&demo);
    let template = asp.template(&[LEASE]);
    let good = asp.signed(&template);
    demo.run("openssl genpkey -algorithm RSA -out stranger.pem")
        .ok();
    let held =
        CertificateId::of(Certificate::read(&demo.path("asp/cert.pem")).unwrap().der()).to_string();
    for (body, code, advice) in [
        (String::new(), 101, "post the XML"),
        ("{\"txn\": 1}".into(), 101, "post the XML"),
        (good[..good.len() / 2].into(), 101, "not well-formed"),
        ("<Other/>".into(), 101, "must be Esign"),
        (format!("{good}{}", " ".repeat(256 << 10)), 101, "256 KB"),
        ("<".repeat(8 << 20), 101, "256 KB"),
        (template.replace(SIGNATURE, ""), 104, "not signed"),
        (template.clone(), 104, "digest"),
        (
            good.replace(&hash(LEASE.0), &hash("Another lease.")),
            104,
            "digest",
        ),
        (
            asp.signed_by("stranger.pem", &template),
            104,
            "signature value",
        ),
        (asp.signed_by("stranger.pem", &template), 104, &held),
    ] {
        asp.post("sign", body).assert_refused(code, advice);
    }
    assert_nothing_stored(&demo);

    // None of that used up the txn. The request itself does.
    assert_eq!(asp.post("sign", good.clone()).error(), None);
    asp.post("sign", good).assert_refused(112, "already used");
    asp.post("sign", asp.signed(&with(&template, "docInfo", "Other")))
        .assert_refused(112, "already used");
    assert_eq!(demo.sql("kms", "SELECT count(*) FROM transactions"), "1");
}

#[test]
fn each_bad_field_gets_its_own_code_and_advice() {
    let demo = Demo::ttp();
    let asp = Asp::new(&demo);
    let good = asp.template(&[LEASE]);
    let (early, late) = (ist(-31), ist(32));
    for (name, value, code, advice) in [
        (
            "responseUrl",
            "https://elsewhere.example/",
            101,
            "not an origin registered",
        ),
        (
            "redirectUrl",
            "http://localhost:9/",
            101,
            "not an origin registered",
        ),
        (
            "redirectUrl",
            "/back",
            101,
            "redirectUrl must be an absolute",
        ),
        ("id", "2", 101, "ids must be 1, 2, 3"),
        ("signerid", "demo1@passport.esp", 102, "id@type.esp"),
        ("ver", "2.1", 103, "3.3"),
        ("txn", "", 105, "1 to 200"),
        ("txn", "a&#10;b", 105, "printable"),
        ("txn", "a\u{202e}b", 105, "printable"),
        ("aspId", "stranger", 106, "not registered"),
        ("aspId", "", 106, "set aspId"),
        ("ts", &early, 110, &early),
        ("ts", &late, 110, "our clock reads"),
        ("ts", "yesterday", 110, "must be like"),
        ("maxWaitPeriod", "0", 111, "1 to 10080"),
        ("maxWaitPeriod", "10081", 111, "1 to 10080"),
        ("maxWaitPeriod", "soon", 111, "whole minutes"),
        ("responseSigType", "XML", 202, "raw"),
        ("docUrl", "javascript:alert(1)", 203, "http or https"),
        ("docInfo", "", 204, "1 to 50 characters"),
        ("docInfo", &"क".repeat(51), 204, "1 to 50 characters"),
        ("hashAlgorithm", "SHA1", 205, "SHA256"),
    ] {
        let answer = asp.post("sign", asp.signed(&with(&good, name, value)));
        answer.assert_refused(code, advice);
        assert_eq!(
            answer.document_errors(),
            Vec::from_iter((code > 200).then_some(Some(code)))
        );
    }
    for (template, code, advice) in [
        (asp.template(&[]), 108, "at least one"),
        (asp.template(&[LEASE; 6]), 109, "at most 5"),
        (good.replace(&hash(LEASE.0), "abc"), 201, "64 hex digits"),
        (
            good.replace(" aspId", " aspid=\"demo-asp\" aspId"),
            101,
            "two spellings",
        ),
    ] {
        asp.post("sign", asp.signed(&template))
            .assert_refused(code, advice);
    }
    assert_nothing_stored(&demo);
}

#[test]
fn status_faults_have_their_own_codes_and_show_no_other_asps_transaction() {
    let demo = Demo::ttp();
    let asp = Asp::new(&demo);
    let txn = asp.begin(&[LEASE]);
    demo.run("muhar asp add rival --name Rival --cert asp/cert.pem")
        .ok();
    let good = asp.status_template(&txn.id);
    asp.post("status", "<EsignStatus")
        .assert_refused(301, "not well-formed");
    asp.post("status", good.clone())
        .assert_refused(104, "digest");
    for (name, value, code, advice) in [
        ("txn", "", 301, "1 to 200"),
        ("txn", "unknown", 302, "no transaction"),
        ("aspId", "rival", 302, "no transaction"),
        ("ver", "9", 303, "3.3"),
        ("aspId", "stranger", 106, "not registered"),
        ("ts", &ist(-31), 110, "our clock"),
    ] {
        asp.post("status", asp.signed(&with(&good, name, value)))
            .assert_refused(code, advice);
    }
}

#[test]
fn refusal_repeats_the_txn_even_if_that_is_its_fault() {
    let demo = Demo::ttp();
    let asp = Asp::new(&demo);
    let (long, endless) = ("t".repeat(201), "t".repeat(1025));
    for (txn, echo, code) in [
        ("DEPT/2026/0001", "DEPT/2026/0001", 108),
        ("a|&quot;b", "a|&quot;b", 105),
        (&long, &long, 105),
        (&endless, "", 105),
    ] {
        let answer = asp.post("sign", asp.signed(&with(&asp.template(&[]), "txn", txn)));
        assert_eq!(answer.error(), Some(code));
        assert!(answer.xml.contains(&format!(" txn=\"{echo}\" ")), "{txn}");
    }
}
