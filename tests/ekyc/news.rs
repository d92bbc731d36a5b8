//! Holders hear what is done to their accounts and keys.

use serde_json::json;

use super::people::{Person, code_after, news};
use crate::harness::asp::{LEASE, with};
use crate::harness::{Asp, Demo, PIN, WRONG_PIN, assert_holds, eventually};
use crate::lifecycle::portal::verb;

const ADDRESS: &str = "holder@mail.example";

/// The demo's first account's mobile number.
fn mobile(demo: &Demo) -> String {
    let shown = verb(demo, &demo.users[0], "factors", json!({})).ok();
    shown.split_whitespace().nth(1).unwrap().into()
}

#[test]
fn holder_hears_of_each_change_to_a_key_and_an_account() {
    let demo = Demo::ttp();
    let (user, to) = (&demo.users[0], mobile(&demo));
    let run = |words: &str| verb(&demo, user, words, json!({ "pin": PIN, "new_pin": PIN })).ok();
    for words in [
        "renew",
        "change-pin",
        "add-token --out own.token",
        "remove-factor token",
    ] {
        run(words);
    }
    let txn = Asp::new(&demo).begin(&[LEASE]);
    for _ in 0..5 {
        assert!(!demo.approve(user, &txn, "", WRONG_PIN).succeeded);
    }
    run("reset-pin");
    let key = format!(
        "demo1 {}",
        demo.sql("sam", "SELECT certificate_id FROM keys")
    );
    demo.carry_out("sam", &format!("suspend {key}"), &[1]).ok();
    news(&demo, &to, "a certificate was suspended");
    demo.carry_out("sam", &format!("resume {key}"), &[1]).ok();
    news(&demo, &to, "suspension ended");
    // The KMS keeps it for a KYC service that is down.
    demo.without("kyc", || {
        demo.carry_out("sam", &format!("revoke {key}"), &[1]).ok();
        eventually("the notice", || {
            demo.audit("ca", "certificate_revoked").pop()
        });
    });
    run("change-kyc-pin");
    for _ in 0..5 {
        verb(&demo, user, "history", json!({ "otp": "000000" })).fails_with("not accepted");
    }

    for words in [
        "a new signing certificate",
        "a signing PIN was changed",
        "a new access token",
        "the access token was removed",
        "a certificate was locked",
        "a reset of a signing PIN",
        "a certificate was revoked",
        "a new KYC PIN",
        "logins were paused",
    ] {
        assert_holds(&news(&demo, &to, words), "account demo1");
    }
    eventually("the SAM's entry", || {
        demo.audit("sam", "notice_delivered").pop()
    });
    let indexed = demo.audit("kms", "certificate_indexed");
    for status in ["active", "locked", "suspended", "revoked"] {
        assert!(
            indexed.iter().any(|entry| entry["reason"] == status),
            "{status}"
        );
    }
    demo.sql("kyc", "DELETE FROM used_codes");
    let holder = Person::logged_in(&demo, "demo1", PIN, &user.code());
    let code = code_after(&demo, ADDRESS, || {
        holder
            .manage("begin-email", json!({ "address": ADDRESS }))
            .unwrap()
    });
    holder
        .manage("add", json!({ "email": { "code": code } }))
        .unwrap();
    news(&demo, ADDRESS, "a new email address");
    holder
        .manage("remove", json!({ "factor": "email" }))
        .unwrap();
    news(&demo, ADDRESS, "the email address for codes was removed");
    demo.run("muhar kyc close demo1").ok();
    news(&demo, &to, "the account was closed");
    let told = eventually("the entry", || demo.audit("kyc", "holder_told").pop());
    assert!(!told.to_string().contains(&to));
}

#[test]
fn news_waits_through_an_outage_of_the_gateway_and_a_repeat_is_held_back() {
    let demo = Demo::ttp();
    let (to, gateway) = (mobile(&demo), demo.setting("kyc", "sms", "url"));
    let closed = crate::harness::ports::hold_any();
    let dead = format!("http://{}/sms", closed.local_addr().unwrap());
    demo.edit("kyc.toml", &gateway, &dead);
    demo.crash("kyc");
    demo.run("muhar kyc clear-pin demo1").ok();
    let row = |column: &str| {
        demo.sql(
            "kyc",
            &format!("SELECT {column} FROM news WHERE channel = 'sms'"),
        )
    };
    eventually("a failure", || {
        demo.read("run/kyc.log")
            .contains("news for demo1, attempt 1")
            .then_some(())
    });

    demo.edit("kyc.toml", &dead, &gateway);
    demo.crash("kyc");
    demo.sql("kyc", "UPDATE news SET due = 1 WHERE due > 0");
    news(&demo, &to, "the KYC PIN was cleared");
    eventually("its end", || (row("due") == "0").then_some(()));
    demo.run("muhar kyc clear-pin demo1").ok();
    assert_eq!(row("due - sent"), "300");
}

#[test]
fn revocation_by_the_cas_operator_reaches_the_holder_and_shows_in_the_portal() {
    let demo = Demo::ttp();
    let (user, to) = (&demo.users[0], mobile(&demo));
    verb(&demo, user, "renew", json!({ "new_pin": PIN })).ok();
    let serial = demo.sql("ca", "SELECT serial FROM certificates");
    demo.run(&format!("muhar ca revoke {serial}")).ok();

    news(&demo, &to, "a certificate was revoked");
    eventually("the CA to hear back", || {
        (demo.sql("ca", "SELECT count(*) FROM unnoted") == "0").then_some(())
    });
    assert!(!demo.read("run/ca.log").contains("/ca/1/revoked"));
    // An index that has forgotten it, as after a restore.
    demo.sql("kms", "UPDATE certificates SET status = 'active'");
    assert_holds(
        &verb(&demo, user, "certificates", json!({})).ok(),
        "revoked",
    );
}

#[test]
fn mobile_number_no_longer_names_the_closed_account_that_had_it() {
    let demo = Demo::ttp();
    let (user, number, asp) = (&demo.users[0], mobile(&demo), Asp::new(&demo));
    verb(&demo, user, "renew", json!({ "new_pin": PIN })).ok();
    let approve = || {
        let named = with(
            &asp.template(&[LEASE]),
            "signerid",
            &format!("{number}@mobile.esp"),
        );
        demo.approve(user, &asp.begin_with(&named), "", PIN)
    };
    approve().ok();

    demo.run("muhar kyc close demo1").ok();
    approve().fails_with("another signer");
}
