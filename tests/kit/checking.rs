//! `muhar asp check`, which must agree with the KMS.

use crate::harness::asp::{LEASE, SIGNATURE, hash, ist, with};
use crate::harness::{Asp, Demo, assert_holds};

#[test]
fn check_gives_the_code_and_advice_that_the_kms_gives() {
    let demo = Demo::ttp();
    let asp = Asp::new(&demo);
    let (template, registration) = (
        asp.template(&[LEASE]),
        "--cert asp/cert.pem --origin http://127.0.0.1:*",
    );
    let check = |body: &[u8], options: &str| {
        demo.run(&format!("muhar asp check {} {options}", demo.file(body)))
    };
    let (good, edited) = (asp.signed(&template), |name, value: &str| {
        asp.signed(&with(&template, name, value))
    });
    demo.run("openssl genpkey -algorithm RSA -out stranger.pem")
        .ok();
    let altered = good.replace(&hash(LEASE.0), &hash("Another lease."));
    for body in [
        good[..good.len() / 2].into(),
        template.replace(SIGNATURE, ""),
        altered.clone(),
        asp.signed_by("stranger.pem", &template),
        edited("ver", "2.1"),
        edited("txn", "a|b"),
        edited("maxWaitPeriod", "0"),
        edited("docInfo", &"x".repeat(51)),
        edited("responseSigType", "PAdES"),
        edited("responseUrl", "https://elsewhere.example/"),
    ] {
        let (code, message) = asp.post("sign", body.clone()).fields.error.unwrap();
        let ran = check(body.as_bytes(), registration);
        assert_holds(
            &String::from_utf8_lossy(&ran.stdout),
            &format!("{code} {message}"),
        );
        ran.fails_with(&format!("would be refused with {code}"));
    }
    assert_holds(&check(good.as_bytes(), registration).ok(), "No fault found");
    assert_holds(
        &check(
            asp.signed(&asp.status_template("loan-1")).as_bytes(),
            registration,
        )
        .ok(),
        "No fault found",
    );
    assert_holds(
        &check(good.as_bytes(), "").ok(),
        "the signature's value (--cert)",
    );
    check(altered.as_bytes(), "").fails_with("104");

    // A saved request's age hides no other fault.
    let old = with(&with(&template, "ts", &ist(-600)), "hashAlgorithm", "MD5");
    let found = String::from_utf8(check(asp.signed(&old).as_bytes(), registration).stdout).unwrap();
    assert_eq!(
        found.lines().map(|line| &line[..3]).collect::<Vec<_>>(),
        ["110", "205"]
    );
    check(asp.signed(&old).as_bytes(), &format!("--at {}", ist(-590)))
        .fails_with("refused with 205");
}

#[test]
fn small_program_checks_a_request() {
    let demo = Demo::ttp();
    let asp = Asp::new(&demo);
    let good = asp.signed(&asp.template(&[LEASE]));
    let check = |body: &str| demo.run_with("muhar-asp check - --cert asp/cert.pem", body);
    assert_holds(&check(&good).ok(), "No fault found");
    check(&good.replace(&hash(LEASE.0), &hash("Another lease."))).fails_with("refused with 104");
}
