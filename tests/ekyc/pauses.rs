//! A pause stops a guesser, and never the holder of a factor that cannot be guessed.

use muhar_protocol::{Purpose, SecondFactor};
use serde_json::{Value, json};

use super::people::Person;
use crate::harness::tools::Ran;
use crate::harness::{Demo, Hostile, PIN, User, WRONG_PIN, assert_holds};
use crate::lifecycle::portal::verb;

fn with_factors() -> Demo {
    let demo = Demo::ttp();
    for words in ["add-key --out own.key", "add-token --out own.token"] {
        verb(&demo, &demo.users[0], words, json!({})).ok();
    }
    demo
}

fn five_times(demo: &Demo, user: &User, words: &str, secrets: &Value) {
    for _ in 0..5 {
        verb(demo, user, words, secrets.clone()).fails_with("not accepted");
    }
}

#[test]
fn strangers_failures_do_not_keep_a_key_or_token_from_resetting_and_revoking() {
    let demo = with_factors();
    let user = &demo.users[0];
    verb(&demo, user, "renew", json!({ "new_pin": PIN })).ok();
    demo.write("other.token", "0".repeat(64));
    let wrong = json!({ "kyc_pin": WRONG_PIN, "otp": "000000" });
    for words in ["revoke", "certificates", "revoke --token other.token"] {
        five_times(&demo, user, words, &wrong);
    }

    verb(&demo, user, "revoke", json!({})).fails_with("not accepted");
    verb(&demo, user, "certificates --token own.token", json!({})).ok();
    verb(
        &demo,
        user,
        "reset-pin --token own.token",
        json!({ "new_pin": PIN }),
    )
    .ok();
    verb(&demo, user, "revoke --key own.key", json!({})).ok();
    // Those successes have not renewed the stranger's guesses.
    verb(&demo, user, "certificates", json!({})).fails_with("not accepted");
}

#[test]
fn thief_of_a_token_gets_five_pins_and_pauses_nothing_else() {
    let demo = with_factors();
    let user = &demo.users[0];
    for _ in 0..5 {
        verb(&demo, user, "certificates --token own.token", json!({})).ok();
        verb(
            &demo,
            user,
            "factors --token own.token",
            json!({ "kyc_pin": WRONG_PIN }),
        )
        .fails_with("not accepted");
    }

    verb(&demo, user, "factors --token own.token", json!({})).fails_with("not accepted");
    verb(&demo, user, "factors --key own.key", json!({})).ok();
    verb(&demo, user, "add-token --out next.token", json!({})).ok();
    verb(&demo, user, "factors --token next.token", json!({})).ok();
}

#[test]
fn login_with_a_token_does_not_renew_the_guesses_at_an_activation_code() {
    let demo = with_factors();
    let user = &demo.users[0];
    demo.run("muhar kyc clear-pin demo1").ok();
    let run = |words: &str| -> Ran { verb(&demo, user, words, json!({ "new_pin": PIN })) };
    for _ in 0..5 {
        assert!(demo.audit("kyc", "account_paused").is_empty());
        run("set-kyc-pin").fails_with("not accepted");
        run("certificates --token own.token").ok();
        run("certificates").ok();
    }
    assert_eq!(
        demo.audit("kyc", "account_paused")[0]["purpose"],
        "activate"
    );
}

#[test]
fn login_with_a_token_adds_no_source_of_codes() {
    let demo = with_factors();
    let user = &demo.users[0];
    let token = demo.read("own.token").parse().unwrap();
    let login = Hostile::new(&demo).log_in_with(
        &user.username,
        Purpose::Manage,
        &user.kyc_pin,
        |login, _| login.second = SecondFactor::Token(token),
    );
    let mut thief = Person::new(&demo, "demo1");
    thief.secret = login.unwrap().secret;

    for (step, fields) in [
        ("begin-totp", json!({})),
        ("begin-email", json!({ "address": "thief@mail.example" })),
    ] {
        assert_holds(
            &thief.manage(step, fields).unwrap_err(),
            "log in with a one-time code",
        );
    }
    thief
        .manage("remove", json!({ "factor": "token" }))
        .unwrap();
}
