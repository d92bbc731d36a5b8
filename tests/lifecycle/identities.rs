//! New identity keys for the SAM and the KYC service.

use serde_json::json;

use super::{assert_logs_verify, sign};
use crate::audit::{export, verdict};
use crate::harness::demo::with_resident_sam;
use crate::harness::officers::program;
use crate::harness::{Demo, PIN, assert_holds, eventually};

/// The demo's services read one another's files, so there is nothing to copy.
fn tell_the_others(demo: &Demo, service: &str) {
    assert!(demo.reload("ca") && demo.reload("kms"));
    if service == "kyc" {
        demo.follow("sam", || demo.carry_out("sam", "amend", &[1, 2]));
    }
}

fn roll_over(demo: &Demo, service: &str) {
    replace_key(demo, service, || {
        sign(demo, &demo.users[0], PIN);
    });
}

pub(super) fn replace_key(demo: &Demo, service: &str, at_each_step: impl Fn()) {
    let file = format!("{service}/identity.pem");
    let count = || demo.read(&file).matches("BEGIN PUBLIC KEY").count();
    demo.carry_out(service, "rotate --key identity", &[1])
        .fails_with("1 of the 2");
    demo.follow(service, || {
        demo.carry_out(service, "rotate --key identity", &[1, 2])
    });
    assert_eq!(count(), 2);
    tell_the_others(demo, service);
    at_each_step();

    let rotated = demo.follow(service, || {
        demo.run(&format!("{} rotate --grace 0", program(service)))
    });
    assert_holds(&rotated, &format!("Destroyed muhar-{service}-identity-"));
    assert_eq!(count(), 1);
    // Before the others have heard, and after.
    at_each_step();
    tell_the_others(demo, service);
    at_each_step();
}

fn revoke(demo: &Demo, user: usize) {
    let user = &demo.users[user];
    let secrets = json!({ "kyc_pin": user.kyc_pin, "otp": user.code() });
    demo.signer("revoke", user.username.as_str(), secrets).ok();
}

fn wait_for_notices(demo: &Demo) {
    eventually("the notices", || {
        (demo.sql("sam", "SELECT max(waiting_since) FROM notices") == "0").then_some(())
    });
}

#[test]
fn identity_keys_roll_over_while_signing_goes_on_and_old_keys_can_still_be_reset() {
    let demo = Demo::ttp();
    let [holder, leaver, newcomer] = [0, 1, 2].map(|user| &demo.users[user]);
    for user in [holder, leaver] {
        demo.enrol(user, "");
    }
    revoke(&demo, 1);
    let before = demo.run("muhar kms fingerprint").ok();
    export(&demo, "sam");
    demo.run("mv sam.log kept").ok();
    demo.run("muhar kyc order rotate --key issuing")
        .fails_with("--key must be identity");

    for service in ["sam", "kyc", "kyc"] {
        roll_over(&demo, service);
    }
    let secrets =
        json!({ "kyc_pin": holder.kyc_pin, "otp": holder.code(), "new_pin": "914-guava" });
    demo.signer("reset-pin", "demo1", secrets).ok();
    sign(&demo, holder, "914-guava");
    let after = demo.run("muhar kms fingerprint").ok();
    demo.try_enrol(newcomer, &format!("--trust {before}"), json!({}))
        .fails_with(after.trim());
    demo.enrol(newcomer, &format!("--trust {after}"));

    // The notice of the revocation is under the SAM's first key.
    demo.run("muhar-sam renotify").ok();
    wait_for_notices(&demo);
    assert_logs_verify(&demo);
    let since = "sam.log --key kept/key --since kept/checkpoint";
    assert_holds(&verdict(&demo, since), "Verified");
    for service in ["sam", "kyc", "ca", "kms"] {
        demo.run(&format!("muhar doctor --config {service}.toml"))
            .ok();
    }
}

#[test]
fn resident_sams_identity_key_rolls_over() {
    with_resident_sam(|| {
        let demo = Demo::ttp();
        demo.enrol(&demo.users[0], "");
        roll_over(&demo, "sam");
        demo.enrol(&demo.users[1], "");
        revoke(&demo, 1);
        wait_for_notices(&demo);
        assert_logs_verify(&demo);
    });
}
