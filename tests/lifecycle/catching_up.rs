//! I10: what was stopped after a backup stays stopped when it is restored.

use serde_json::json;

use super::portal::verb;
use super::sign;
use crate::audit::export;
use crate::harness::officers::program;
use crate::harness::{Demo, PIN, assert_holds};

fn back_up(demo: &Demo, service: &str) {
    demo.run(&format!(
        "{} backup --out {service}.backup",
        program(service)
    ))
    .ok();
}

#[test]
fn receipt_from_before_a_restore_verifies_with_the_key_from_after_it() {
    let demo = Demo::ttp();
    let user = &demo.users[0];
    demo.enrol(user, "");
    back_up(&demo, "sam");
    let receipt = format!("mine/{}.json", sign(&demo, user, PIN).fields.res_code);
    verb(&demo, user, "history --receipts mine", json!({})).ok();
    let demo = demo.reopen(|demo| {
        demo.lose_token("sam", "sam.toml");
        demo.lose_database("sam");
        demo.with_officers("muhar-sam restore sam.backup", &[1, 2])
            .ok();
    });
    export(&demo, "sam");

    let check = |keys: &str| {
        demo.run(&format!(
            "muhar audit verify-receipt {receipt} --key {keys}"
        ))
    };
    check("sam.log/key").ok();
    demo.write("new.key", demo.read("sam.log/key"));
    let advice = check("new.key").fails_with("restored to a new token");
    assert!(!advice.contains("forged"));
    check("new.key --key sam.log/succession").ok();
    // The note adds nothing on its own word.
    check("sam.log/succession").fails_with("no trusted key");
    assert_holds(
        &verb(&demo, &demo.users[0], "history --receipts again", json!({})).fails_with("receipt"),
        "restored from a backup",
    );
}
