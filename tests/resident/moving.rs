//! One order moves an installation that the last release stored into a device.

use std::path::Path;

use serde_json::json;

use crate::audit::{export, verdict};
use crate::harness::{Demo, PIN, assert_holds};
use crate::lifecycle::stored::{in_clear, unpack};
use crate::lifecycle::{assert_logs_verify, sign};

#[test]
fn released_installation_moves_into_a_device_with_every_key_count_and_entry() {
    let (folder, facts, _held) =
        unpack(&Path::new(env!("CARGO_MANIFEST_DIR")).join("stored/format-2.tar.gz"));
    let mut demo = in_clear(Demo::open(folder, ""));
    let res_code = facts["transactions"][0][1].as_str().unwrap();
    let receipt = |demo: &Demo| {
        demo.run(&format!(
            "muhar audit receipt --config sam.toml --res-code {res_code}"
        ))
        .ok()
    };
    let listing = |demo: &Demo| {
        ["demo1", "demo2", "demo3"].map(|user| demo.run(&format!("muhar-sam keys {user}")).ok())
    };
    let suspended = listing(&demo)[1].split(' ').next().unwrap().to_owned();
    demo.carry_out("sam", &format!("suspend demo2 {suspended}"), &[1])
        .ok();
    let (before, lines) = (
        listing(&demo),
        demo.sql("sam", "SELECT entry FROM audit_entries"),
    );
    assert_holds(&before[2], "in a row: 5");
    export(&demo, "sam");
    let old_receipt = demo.file(receipt(&demo));
    demo.run("mv sam.log before").ok();
    demo.run("cp sam.toml single.toml").ok();

    let _held = demo.stop();
    let demo = in_clear(Demo {
        users: demo.users,
        ..Demo::open(demo.folder, "--sam resident")
    });
    assert!(!demo.read("sam.toml").contains("[token"));
    assert_eq!(listing(&demo), before);
    assert!(
        demo.sql("sam", "SELECT entry FROM audit_entries")
            .starts_with(&lines)
    );
    assert_eq!(
        demo.audit("sam", "moved_to_device")[0]["officers"],
        json!(["officer1", "officer2"])
    );
    demo.run("muhar-sam keys demo1 --config single.toml")
        .fails_with("is in a device");
    demo.with_officers("muhar-sam restore --config single.toml", &[1, 2])
        .fails_with("is in a device");
    let secrets =
        json!({ "kyc_pin": demo.users[1].kyc_pin, "otp": demo.users[1].code(), "pin": PIN });
    demo.try_enrol(&demo.users[1], "", secrets)
        .fails_with("suspended");

    // The rotation that was halfway ends in the device.
    assert_holds(
        &demo.run("muhar-sam rotate --grace 0").stderr,
        "The rotation is done",
    );
    sign(&demo, &demo.users[0], PIN);
    assert_logs_verify(&demo);
    assert_holds(
        &verdict(&demo, "sam.log --key before/key --since before/checkpoint"),
        "Verified",
    );
    for (file, key) in [
        (old_receipt, "before/key"),
        (demo.file(receipt(&demo)), "sam.log/key"),
    ] {
        demo.run(&format!("muhar audit verify-receipt {file} --key {key}"))
            .ok();
    }
}
