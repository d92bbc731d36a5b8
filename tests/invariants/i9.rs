use std::fs;
use std::os::unix::fs::PermissionsExt;

use muhar_protocol::Pin;
use serde_json::json;

use crate::harness::asp::LEASE;
use crate::harness::tools::{all_bytes, holds_bytes};
use crate::harness::{Asp, Demo, Hostile, PIN, WRONG_PIN, assert_holds};

#[test]
pub(super) fn i9_no_secret_reaches_a_log_an_error_a_core_dump_or_a_command_line() {
    let demo = Demo::ttp();
    let (asp, kms, user) = (Asp::new(&demo), Hostile::new(&demo), &demo.users[0]);
    let key = kms.enrol(&demo.users[1]);
    let token = json!(kms.authenticate(&key, PIN).unwrap());
    let verifier = json!(PIN.parse::<Pin>().unwrap().key_verifier(&key.key_id));
    demo.enrol(user, "");

    // Successes and failures, with secrets in the right places and in the wrong ones.
    let txn = asp.begin(&[LEASE]);
    let approve = format!("approve --txnref {}", txn.txnref);
    demo.write("wrong.pin", WRONG_PIN);
    let keeper = demo.keeper("sam");
    let start_with = |old: &str, new: &str| {
        let (settings, verb) = (
            demo.variant(&format!("{keeper}.toml"), old, new),
            if demo.is_resident() {
                "status"
            } else {
                "serve"
            },
        );
        demo.run(&format!("muhar-{keeper} {verb} --config {settings}"))
    };
    let errors = [
        demo.approve(user, &txn, "", WRONG_PIN).fails_with("wrong"),
        demo.signer(&approve, "demo1", json!(PIN))
            .fails_with("JSON object"),
        demo.signer(&approve, PIN, json!({ "pin": PIN }))
            .fails_with("wrong"),
        demo.try_enrol(
            user,
            "",
            json!({ "kyc_pin": user.kyc_pin, "otp": PIN, "pin": PIN }),
        )
        .fails_with("six digits"),
        start_with(&format!("{keeper}/token.pin"), "wrong.pin").fails_with("is wrong"),
        start_with("[token]", &format!("[token]\npin = '{PIN}'")).fails_with("unknown field"),
    ];
    demo.approve(user, &txn, "", PIN).ok();

    let mut exposed = [errors.concat().into_bytes(), all_bytes(&demo.path("run"))].concat();
    let mut secrets = vec![
        PIN.into(),
        WRONG_PIN.into(),
        format!("\"{}", user.kyc_pin),
        format!(" {}", user.kyc_pin),
        user.totp_secret.clone(),
    ];
    secrets.extend([&token, &verifier].map(|secret| secret.as_str().unwrap().to_owned()));
    for service in ["sam", "kyc", "ca", "kms"] {
        let process =
            |file| fs::read(format!("/proc/{}/{file}", demo.pid(demo.keeper(service)))).unwrap();
        let limits = String::from_utf8(process("limits")).unwrap();
        assert_holds(
            &limits.split_whitespace().collect::<Vec<_>>().join(" "),
            "Max core file size 0 0",
        );
        exposed.extend(process("cmdline"));
        exposed.extend(demo.sql(service, ".dump\n").into_bytes());
        let files = [
            (demo.keeper(service), "token.pin"),
            (service, "link.key"),
            (service, "link.secret"),
        ];
        for file in files.map(|(folder, name)| format!("{folder}/{name}")) {
            if file != "kms/link.secret" {
                assert_eq!(
                    fs::metadata(demo.path(&file)).unwrap().permissions().mode() & 0o077,
                    0,
                    "{file}"
                );
                secrets.push(demo.read(&file));
            }
        }
    }
    assert!(holds_bytes(&exposed, b"listening on") && holds_bytes(&exposed, b"wrong_pin"));
    for secret in secrets {
        assert!(!holds_bytes(&exposed, secret.as_bytes()), "{secret}");
    }
    // The audit logs go to outsiders, so they hold no KYC data either.
    for service in ["sam", "kyc", "ca", "kms"] {
        let entries = demo.sql(service, "SELECT entry FROM audit_entries");
        assert!(
            ["Demo User", "DEMOP", "\"0000000001\"", "Delhi"]
                .iter()
                .all(|data| !entries.contains(data))
        );
    }
}
