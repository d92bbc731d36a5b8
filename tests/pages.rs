//! The pages' guards, over HTTP. `browser/` has the pages in use.

use serde_json::{Value, json};

use crate::harness::asp::{LEASE, base64, url_encoded, with};
use crate::harness::{Asp, Demo, Txn, assert_holds};

const FORM: &str = "application/x-www-form-urlencoded";

#[test]
fn every_page_forbids_framing_caching_and_foreign_script() {
    let demo = Demo::ttp();
    let asp = Asp::new(&demo);
    let (txn, txnreq) = (
        asp.begin(&[LEASE]),
        url_encoded(&base64("t|http://127.0.0.1:9/")),
    );
    for (path, body, expected) in [
        (
            "/remote/1.0/auth",
            format!("txnref={}", url_encoded(&txn.txnref)),
            200,
        ),
        ("/remote/1.0/enrol", format!("txnreq={txnreq}"), 200),
        ("/signer/enrolled", format!("txnreq={txnreq}"), 200),
        (
            "/remote/1.0/auth",
            format!("txnref={}", base64(format!("other|{}", txn.res_code))),
            404,
        ),
        ("/remote/1.0/auth", String::new(), 400),
        ("/nowhere", String::new(), 404),
    ] {
        let (status, headers, page) = asp.fetch(asp.request(path, FORM, body));
        assert_eq!(status, expected, "{path}");
        let policy = headers["content-security-policy"].to_str().unwrap();
        for part in [
            "default-src 'none'",
            "script-src 'self';",
            "frame-ancestors 'none'",
        ] {
            assert_holds(policy, part);
        }
        assert!(policy.contains("form-action 'self'") || !page.contains("type=\"password\""));
        assert_eq!(headers["cache-control"], "no-store");
        assert!(!headers.contains_key("set-cookie"));
    }
}

#[test]
fn enrolment_never_redirects_to_an_unregistered_origin() {
    let demo = Demo::ttp();
    let asp = Asp::new(&demo);
    for path in ["/remote/1.0/enrol", "/signer/enrolled"] {
        for url in [
            "https://elsewhere.example/",
            "javascript:alert(1)",
            "http://127.0.0.1:9@elsewhere.example/",
        ] {
            let body = format!("txnreq={}", url_encoded(&base64(format!("t|{url}"))));
            let (status, _, page) = asp.fetch(asp.request(path, FORM, body));
            assert_eq!(status, 400);
            assert!(!page.contains("<form"), "{page}");
        }
    }
}

#[test]
fn another_site_cannot_act_for_the_signer() {
    let demo = Demo::ttp();
    let asp = Asp::new(&demo);
    let body = json!({ "txnref": asp.begin(&[LEASE]).txnref }).to_string();
    let cancel = |kind, header: (&str, &str)| {
        asp.fetch(
            asp.request("/signer/1/signing/cancel", kind, body.clone())
                .header(header.0, header.1),
        )
        .0
    };
    assert_eq!(cancel("text/plain", ("accept", "*/*")), 400);
    for header in [
        ("sec-fetch-site", "cross-site"),
        ("sec-fetch-site", "same-site"),
        ("origin", "https://elsewhere.example"),
        ("origin", "null"),
    ] {
        assert_eq!(cancel("application/json", header), 400);
    }
    assert_eq!(cancel("application/json", ("origin", &demo.url)), 200);
}

#[test]
fn nothing_shows_whether_an_account_exists() {
    let demo = Demo::start("--hosting ca");
    let asp = Asp::new(&demo);
    demo.enrol(&demo.users[0], "");
    let txn = asp.begin(&[LEASE]);
    let named = asp.begin_with(&with(
        &asp.template(&[LEASE]),
        "signerid",
        "0000099999@Mobile.esp",
    ));
    let begin = |txn: &Txn, username: &str| {
        let body = json!({ "txnref": txn.txnref, "username": username }).to_string();
        let (status, _, body) =
            asp.fetch(asp.request("/signer/1/signing/begin", "application/json", body));
        let reply: Value = serde_json::from_str(&body).unwrap();
        (
            (status, body.len()),
            [reply["key_id"].clone(), reply["certificate_id"].clone()],
        )
    };
    // With a certificate, with an account alone, and with neither.
    let names = ["demo1", "demo2", "demo9"];
    let (first, again) = (
        names.map(|name| begin(&txn, name)),
        names.map(|name| begin(&named, name)),
    );
    assert_eq!(first, again);
    assert!(
        first
            .iter()
            .all(|(shape, _)| *shape == first[0].0 && shape.0 == 200)
    );
    assert_ne!(first[1].1, first[2].1);

    let refusals = names.map(|username| {
        let secrets = json!({ "pin": "739154", "otp": demo.users[0].code_at(0) });
        let approve = format!("approve --txnref {}", txn.txnref);
        let refusal = demo
            .signer(&approve, username, secrets)
            .fails_with("not accepted");
        refusal.split("Attempts left").next().unwrap().to_owned()
    });
    assert!(refusals.iter().all(|refusal| *refusal == refusals[0]));
}
