//! Export, verify, search and report.

use serde_json::{Value, json};

use super::{SERVICES, export, verdict};
use crate::harness::asp::{LEASE, hash, ist};
use crate::harness::postgres::Postgres;
use crate::harness::{Asp, Demo, Hostile, PIN, WRONG_PIN, assert_holds, eventually};

fn found(demo: &Demo, arguments: &str) -> Vec<Value> {
    let lines = demo
        .run(&format!("muhar audit search {arguments} --format json"))
        .ok();
    lines
        .lines()
        .map(|line| serde_json::from_str(line).unwrap())
        .collect()
}

fn all_four_logs_verify_together(demo: &Demo) {
    let (asp, [signer, forgetful, _]) = (Asp::new(demo), &demo.users[..]) else {
        panic!("the demo has three users");
    };
    demo.enrol(signer, "");
    demo.enrol(forgetful, "");
    let (signed, failed) = (asp.begin(&[LEASE, LEASE]), asp.begin(&[LEASE]));
    demo.approve(signer, &signed, "", PIN).ok();
    (0..5).for_each(|_| {
        drop(
            demo.approve(forgetful, &failed, "", WRONG_PIN)
                .fails_with("ttempts"),
        )
    });
    let serial = hex::encode(asp.callback(&signed).certificate().serial());
    demo.run(&format!("muhar ca revoke {serial} --reason superseded"))
        .ok();
    demo.run("muhar kyc unlock demo2").ok();
    demo.run("muhar asp disable sample-site").ok();
    eventually("both callbacks' entries", || {
        export(demo, "kms");
        (found(demo, "kms.log --event callback_delivered").len() == 2).then_some(())
    });

    let all = SERVICES.map(|service| export(demo, service)).join(" ");
    let said = verdict(demo, &all);
    assert_holds(
        &said,
        "Verified: intact, and no rule was broken. Signatures checked: 2.",
    );
    assert!(!said.contains("Note"), "{said}");

    let events = |arguments: &str| {
        json!(
            found(demo, arguments)
                .iter()
                .map(|entry| &entry["event"])
                .collect::<Vec<_>>()
        )
    };
    let steps = [
        "transaction_started",
        "transaction_ended",
        "callback_delivered",
        "pin_checked",
        "signed",
    ];
    assert_eq!(
        events(&format!("kms.log sam.log --txn {}", signed.id)),
        json!(steps)
    );
    assert_eq!(
        events(&format!("kms.log sam.log --txn {}", signed.res_code)),
        json!(steps)
    );
    assert_eq!(
        events("ca.log --account DEMO1"),
        json!([
            "certificate_issued",
            "certificate_confirmed",
            "certificate_revoked"
        ])
    );
    assert_eq!(
        found(demo, "kms.log --event attempt_failed --account demo2").len(),
        5
    );
    assert_eq!(
        found(
            demo,
            &format!("kms.log --event transaction_ended --txn {}", failed.id)
        )[0]["code"],
        114
    );
    assert_eq!(
        found(demo, "kms.log --event asp_changed")[0]["registration"]["enabled"],
        false
    );
    assert_eq!(
        found(demo, "kyc.log --event account_authenticated")[0]["purpose"],
        "enrol"
    );

    let key = found(demo, "sam.log --event key_locked")[0]["key_id"].clone();
    assert_eq!(
        found(
            demo,
            &format!(
                "sam.log --event pin_checked --key-id {}",
                key.as_str().unwrap()
            )
        )
        .len(),
        5
    );
    let (yesterday, before) = (&ist(-1440)[..10], &ist(-2880)[..10]);
    assert_eq!(
        [format!("--from {yesterday}"), format!("--to {before}")].map(|days| found(
            demo,
            &format!("sam.log --event signed {days}")
        )
        .len()),
        [1, 0]
    );
    assert_holds(
        &demo
            .run("muhar audit search sam.log --event signed --format csv")
            .ok(),
        &hash(LEASE.0),
    );
    assert_holds(&demo.run("muhar audit search sam.log").ok(), "key_locked");

    demo.run(&format!("muhar audit report {all} --from {yesterday}"))
        .ok();
    for part in [
        "The logs are intact, and no rule",
        "Lock-outs: 1",
        "Resets and unlocks: 1",
        "certificate revoked",
        "2 signed, ",
    ] {
        assert_holds(&demo.read("report.html"), part);
    }
}

#[test]
fn all_four_logs_verify_together_on_sqlite() {
    all_four_logs_verify_together(&Demo::ttp());
}

#[test]
fn all_four_logs_verify_together_on_postgresql() {
    let postgres = Postgres::start();
    all_four_logs_verify_together(&Demo::start(&format!(
        "--hosting ttp --database {}",
        postgres.url()
    )));
}

#[test]
fn later_export_extends_a_kept_checkpoint_and_a_forged_one_fails() {
    let demo = Demo::ttp();
    let whole = export(&demo, "sam");
    demo.run("cp -r sam.log first").ok();
    let kept = demo.file(format!(
        "\u{feff}{}",
        demo.read("first/checkpoint").replace('\n', "\r\n")
    ));
    demo.enrol(&demo.users[0], "");
    export(&demo, "sam");
    demo.run("muhar audit export --config sam.toml --out second --since first/checkpoint")
        .ok();
    assert_eq!(
        demo.read("first/entries.jsonl") + &demo.read("second/entries.jsonl"),
        demo.read("sam.log/entries.jsonl")
    );
    for arguments in [
        format!("{whole} --since {kept}"),
        format!("second --key first/key --since {kept}"),
        "second first --key first/key".into(),
    ] {
        assert_holds(&verdict(&demo, &arguments), "Verified");
    }
    assert_holds(
        &verdict(&demo, "first --key first/key --since sam.log/checkpoint"),
        "do not extend it",
    );

    export(&demo, "ca");
    demo.run("muhar audit export --config ca.toml --out sam.log")
        .fails_with("holds another export");
    assert_holds(
        &verdict(&demo, "sam.log --key ca.log/key"),
        "no trusted key",
    );
    let line = |file: &str| demo.read(file).lines().nth(2).unwrap().to_owned();
    demo.edit(
        "sam.log/checkpoint",
        &line("sam.log/checkpoint"),
        &line("first/checkpoint"),
    );
    let said = verdict(&demo, &whole);
    assert!(
        said.contains("forged or damaged") && said.ends_with("FAILED"),
        "{said}"
    );
}

#[test]
fn replay_finds_a_record_that_was_put_back_while_the_sam_was_down() {
    let demo = Demo::ttp();
    let kms = Hostile::new(&demo);
    let key = kms.enrol(&demo.users[0]);
    demo.sql("sam", "CREATE TABLE original AS SELECT * FROM keys");
    assert!(kms.authenticate(&key, WRONG_PIN).is_err());
    demo.without("sam", || {
        demo.sql(
            "sam",
            "DELETE FROM keys; INSERT INTO keys SELECT * FROM original",
        )
    });
    assert!(kms.authenticate(&key, WRONG_PIN).is_err());
    let said = verdict(&demo, &export(&demo, "sam"));
    assert!(
        said.contains("an older record") && said.ends_with("FAILED"),
        "{said}"
    );
}

#[test]
fn kms_publishes_each_logs_latest_checkpoint_unasked() {
    let demo = Demo::ttp();
    let asp = Asp::new(&demo);
    demo.enrol(&demo.users[0], "");
    let get = |path: &str| asp.fetch(asp.http.get(format!("{}/checkpoints{path}", demo.url)));
    for service in SERVICES {
        let size: u64 = demo
            .sql(service, "SELECT count(*) FROM audit_entries")
            .parse()
            .unwrap();
        // The log may grow meanwhile, as when a holder is told of the enrolment.
        let size_in = |note: &str| note.lines().nth(1)?.parse().ok();
        let published = eventually("the checkpoint", || {
            Some(get(&format!("/{service}/1")).2).filter(|note| size_in(note) >= Some(size))
        });
        assert_holds(
            &verdict(
                &demo,
                &format!(
                    "{} --since {}",
                    export(&demo, service),
                    demo.file(published)
                ),
            ),
            "Verified",
        );
    }
    let index: Vec<Value> = serde_json::from_str(&get("").2).unwrap();
    assert_eq!(
        (index.len(), index[0]["key"].as_str()),
        (4, Some(demo.read("sam.log/key").trim()))
    );
    assert_eq!(get("/sam/2").0, 404);
}

#[test]
fn commands_and_their_running_service_share_one_log() {
    let demo = Demo::ttp();
    let asp = Asp::new(&demo);
    std::thread::scope(|scope| {
        scope.spawn(|| (0..8).for_each(|_| drop(demo.run("muhar asp enable sample-site").ok())));
        for _ in 0..3 {
            scope.spawn(|| {
                for _ in 0..8 {
                    let request = asp.signed(&asp.template(&[LEASE]));
                    assert_eq!(
                        [(); 2].map(|()| asp.post("sign", request.clone()).error()),
                        [None, Some(112)]
                    );
                }
            });
        }
    });
    assert_holds(&verdict(&demo, &export(&demo, "kms")), "Verified");
    assert_eq!(
        ["asp_changed", "transaction_started"].map(|event| found(
            &demo,
            &format!("kms.log --event {event}")
        )
        .len()),
        [8, 24]
    );
}
