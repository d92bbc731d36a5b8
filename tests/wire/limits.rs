//! Rate limits. Each test sets one to 1 a second, which allows ten at once.

use serde_json::json;

use crate::harness::asp::{LEASE, ist, with};
use crate::harness::{Asp, Demo, PIN, assert_holds};

fn limited(setting: &str) -> Demo {
    let demo = Demo::ttp();
    demo.edit(
        "kms.toml",
        "[esp]",
        &format!("[limits]\n{setting} = 1\n\n[esp]"),
    );
    demo.crash("kms");
    demo
}

/// Repeats a request until it is held back, and gives how many got through before.
fn until(mut is_held_back: impl FnMut() -> bool) -> usize {
    (0..500)
        .position(|_| is_held_back())
        .expect("nothing was held back")
}

#[test]
fn junk_gets_few_signed_refusals_and_holds_up_no_good_request() {
    let demo = limited("refusals_per_address");
    let asp = Asp::new(&demo);
    let (junk, good) = (asp.template(&[LEASE]), asp.signed(&asp.template(&[LEASE])));
    let signed = until(|| {
        let (status, headers, body) =
            asp.fetch(asp.request("/remote/1.0/sign", "application/xml", junk.clone()));
        assert_holds(
            &body,
            if status == 429 {
                "not signed. 104 XML signature"
            } else {
                "<SignatureValue>"
            },
        );
        status == 429 && headers.contains_key("retry-after")
    });
    assert!(signed >= 10);
    assert_eq!(asp.post("sign", good.clone()).error(), None);
    for _ in 0..5 {
        asp.post("sign", asp.signed(&asp.template(&[])))
            .assert_refused(108, "at least one");
    }
    assert_eq!(demo.sql("kms", "SELECT count(*) FROM transactions"), "1");
}

#[test]
fn one_asp_over_its_rate_is_told_so_and_holds_up_no_other() {
    let demo = limited("per_asp");
    let asp = Asp::new(&demo);
    demo.run("muhar asp add rival --name Rival --cert asp/cert.pem")
        .ok();
    let template = asp.status_template("unknown");
    let stale = asp.signed(&with(&template, "ts", &ist(-60)));
    for _ in 0..15 {
        asp.post("status", template.clone())
            .assert_refused(104, "digest");
        asp.post("status", stale.clone())
            .assert_refused(110, "our clock");
    }
    let request = asp.signed(&template);
    assert!(
        until(|| asp
            .post("status", request.clone())
            .xml
            .contains("over its rate limit"))
            >= 10
    );
    asp.post("status", asp.signed(&with(&template, "aspId", "rival")))
        .assert_refused(302, "no transaction");
}

#[test]
fn addresses_are_counted_apart_and_only_the_local_proxy_may_name_one() {
    let demo = limited("per_address");
    let asp = Asp::new(&demo);
    let plain = format!("http://{}", demo.setting("kms", "http", "listen"));
    let is_held_back = |url: &str, list: &str| {
        asp.fetch(
            asp.http
                .get(format!("{url}/assets/muhar.css"))
                .header("x-forwarded-for", list),
        )
        .0 == 429
    };
    let mut claims = (0..).map(|host| format!("2001:db8:{host}::1"));
    assert!(
        until(|| is_held_back(&plain, &format!("{}, 192.0.2.1", claims.next().unwrap()))) >= 10
    );
    assert!(!is_held_back(&plain, "192.0.2.2"));
    assert!(until(|| is_held_back(&demo.url, &claims.next().unwrap())) >= 10);
}

#[test]
fn failed_logins_cannot_fill_the_audit_log() {
    let demo = limited("failed_logins_per_address");
    let user = &demo.users[0];
    let secrets = json!({ "kyc_pin": "a wrong PIN", "otp": "000000", "pin": PIN });
    let failures = until(|| {
        demo.try_enrol(user, "", secrets.clone())
            .stderr
            .contains("Too many attempts")
    });
    assert!(failures >= 10);
    assert_eq!(demo.audit("kyc", "account_authenticated").len(), failures);
}
