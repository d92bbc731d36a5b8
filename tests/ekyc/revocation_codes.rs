//! The code that revokes on its own, and does nothing else.

use muhar_protocol::api::Code;
use muhar_protocol::{KeyAction, Purpose, SecondFactor};
use serde_json::{Value, json};

use super::people::Person;
use crate::harness::hostile::Login;
use crate::harness::tools::{all_bytes, holds_bytes};
use crate::harness::{Asp, Demo, Hostile, PIN, WRONG_PIN, assert_holds};
use crate::lifecycle::portal::verb;
use crate::lifecycle::{assert_logs_verify, sign};

fn new_code(demo: &Demo) -> String {
    verb(demo, &demo.users[0], "revocation-code", json!({}))
        .ok()
        .trim()
        .into()
}

fn log_in(demo: &Demo, purpose: Purpose, code: &str) -> Result<Login, Code> {
    let user = &demo.users[0];
    Hostile::new(demo).log_in_with(&user.username, purpose, &user.kyc_pin, |login, _| {
        login.second = SecondFactor::RevocationCode(code.parse().unwrap())
    })
}

#[test]
fn code_alone_revokes_for_a_paused_and_closed_account() {
    let demo = Demo::ttp();
    let user = &demo.users[0];
    demo.enrol(user, "");
    let certificate = sign(&demo, user, PIN).certificate();
    let (old, code) = (new_code(&demo), new_code(&demo));
    let revoke = |username, code: &str| {
        demo.signer(
            "revoke --with-code",
            username,
            json!({ "revocation_code": code }),
        )
    };
    for _ in 0..5 {
        verb(&demo, user, "revoke", json!({ "kyc_pin": WRONG_PIN })).fails_with("not accepted");
        revoke("demo1", &old).fails_with("not accepted");
    }
    revoke("demo2", &code).fails_with("not accepted");
    revoke("demo1", &code[1..]).fails_with("twenty letters and digits");
    demo.run("muhar kyc close demo1").ok();

    revoke("demo1", &code.to_lowercase()).ok();
    demo.wait_for_ocsp(&certificate, ": revoked");
    assert_logs_verify(&demo);
    let stored = all_bytes(demo.folder.path());
    assert!(
        !holds_bytes(&stored, code.as_bytes())
            && !holds_bytes(&stored, code.replace('-', "").as_bytes())
    );
}

#[test]
fn i3_code_gets_no_grant_but_to_revoke_and_that_grant_resets_nothing() {
    let demo = Demo::ttp();
    let (kms, user) = (Hostile::new(&demo), &demo.users[0]);
    let (key, code) = (kms.enrol(user), new_code(&demo));
    for purpose in [
        Purpose::ResetPin,
        Purpose::Enrol,
        Purpose::Sign,
        Purpose::Portal,
        Purpose::Manage,
        Purpose::RevocationCode,
    ] {
        assert_eq!(log_in(&demo, purpose, &code).err(), Some(Code::BadEnvelope));
    }

    let login = log_in(&demo, Purpose::Revoke, &code).unwrap();
    let (ceremony, reset) = kms.key_request(&key, &login, |_, _| {
        KeyAction::ResetPin(WRONG_PIN.parse().unwrap())
    });
    assert_eq!(kms.refusal(ceremony, reset), Some(Code::BadGrant));
    let mut finder = Person::new(&demo, "demo1");
    finder.secret = login.secret;
    assert!(
        finder
            .errand(json!({ "revocation-code": {} }), b"", false)
            .unwrap()
            .is_err()
    );
    assert_eq!(kms.sign(&key, PIN), Ok(()));
}

#[test]
fn code_opens_neither_the_history_nor_the_waiting_list() {
    let demo = Demo::ttp();
    let (kms, asp, code) = (Hostile::new(&demo), Asp::new(&demo), new_code(&demo));
    let post = |path: &str, body: Value| {
        asp.fetch(asp.request(
            &format!("/signer/1/{path}"),
            "application/json",
            body.to_string(),
        ))
        .2
    };
    let login = || {
        let username = &demo.users[0].username;
        let (ceremony, _, login) = kms
            .seal_for_kyc(username, |nonce| muhar_protocol::KycLogin {
                second: SecondFactor::RevocationCode(code.parse().unwrap()),
                ..muhar_protocol::KycLogin::begin(
                    username.clone(),
                    Purpose::Revoke,
                    muhar_protocol::BindingSecret::random(),
                    None,
                    nonce,
                )
            })
            .unwrap();
        json!({ "ceremony": ceremony, "username": username, "login": login })
    };

    let session = post("portal/authenticate", login())
        .parse::<Value>()
        .unwrap()["session"]
        .take();
    assert_eq!(
        post("portal/certificates", json!({ "session": session })),
        "[]"
    );
    assert_holds(
        &post("portal/history", json!({ "session": session })),
        "logged_out",
    );
    assert_holds(&post("signing/waiting", login()), "not_authenticated");
}

#[test]
fn only_an_accounts_first_enrolment_brings_a_code_and_only_once() {
    let demo = Demo::ttp();
    let mut holder = Person::new(&demo, "demo1");
    let mut enrol_and_ask_twice = || {
        holder.secret = Hostile::new(&demo)
            .login(&demo.users[0], Purpose::Enrol)
            .secret;
        [(); 2].map(|()| {
            holder
                .errand(json!({ "revocation-code": {} }), b"", false)
                .unwrap()
                .is_ok()
        })
    };
    assert_eq!(enrol_and_ask_twice(), [true, false]);
    assert_eq!(enrol_and_ask_twice(), [false, false]);
}
