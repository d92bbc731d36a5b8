//! I10: what was stopped after a backup stays stopped when it is restored.

mod ca;
mod kms;
mod kyc;
mod sam;

use crate::audit::export;
use crate::harness::officers::program;
use crate::harness::{Demo, Hostile, assert_holds};

fn back_up(demo: &Demo, service: &str) {
    demo.run(&format!(
        "{} backup --out {service}.backup",
        program(service)
    ))
    .ok();
}

/// Exports the log as `late`, loses the database, and restores with it. Gives what the operator is told.
fn catch_up(demo: Demo, service: &str) -> (Demo, String) {
    catch_up_with(demo, service, "")
}

fn catch_up_with(demo: Demo, service: &str, earlier: &str) -> (Demo, String) {
    let mut told = String::new();
    let demo = demo.reopen(|demo| {
        demo.run(&format!(
            "muhar audit export --config {service}.toml --out late"
        ))
        .ok();
        demo.lose_database(service);
        let ran = demo.with_officers(
            &format!(
                "{} restore {service}.backup --catch-up late {earlier}",
                program(service)
            ),
            &[1, 2],
        );
        told.clone_from(&ran.stderr);
        ran.ok();
    });
    (demo, told)
}

#[test]
fn restore_names_the_time_that_no_export_covers_and_takes_no_bad_export() {
    let demo = Demo::ttp();
    back_up(&demo, "sam");
    let export = |options: &str| {
        demo.run(&format!("muhar audit export --config {options}"))
            .ok()
    };
    for (user, options) in demo.users.iter().zip([
        "first",
        "second --since first/checkpoint",
        "third --since second/checkpoint",
    ]) {
        demo.enrol(user, "");
        export(&format!("sam.toml --out {options}"));
    }
    export("kyc.toml --out other");
    demo.run("cp -r first edited").ok();
    demo.edit("edited/entries.jsonl", "demo1", "demo2");

    demo.reopen(|demo| {
        let restore =
            |words: &str| demo.with_officers(&format!("muhar-sam restore {words}"), &[1, 2]);
        let spans = |words: &str| {
            let ran = restore(words);
            let spans = ran.stderr.matches("Not covered: sam/1 from 20").count();
            ran.ok();
            spans
        };
        demo.lose_database("sam");
        for (export, complaint) in [
            ("edited", "is damaged"),
            ("other", "this sam service's log"),
            ("other --log-key other/key", "another service's log"),
            ("sam.backup", "not a directory"),
        ] {
            restore(&format!("sam.backup --catch-up {export}")).fails_with(complaint);
        }
        assert_eq!(spans("sam.backup --catch-up third first"), 2);
        demo.sql("sam", "UPDATE setbacks SET is_finished = 0");
        demo.run("muhar-sam serve")
            .fails_with("a restore was cut short");
        assert_eq!(spans("--catch-up first second --catch-up third"), 1);
        assert_eq!(spans(""), 0);
        assert_eq!(demo.sql("sam", "SELECT count(*) FROM setbacks"), "1");
    });
}

#[test]
fn i10_officer_who_left_the_charter_signs_no_order_after_a_restore() {
    let demo = Demo::ttp();
    let key = Hostile::new(&demo).enrol(&demo.users[0]);
    back_up(&demo, "sam");
    demo.edit("ceremony.toml", ", \"officers/officer3.pub\"", "");
    demo.carry_out("sam", "amend", &[1, 2]).ok();

    // The export is found only after a restore, and a rotation since has sealed the charter anew.
    let mut told = String::new();
    let demo = demo.reopen(|demo| {
        export(demo, "sam");
        demo.lose_database("sam");
        demo.with_officers("muhar-sam restore sam.backup", &[1, 2])
            .ok();
        demo.carry_out("sam", "rotate", &[1, 2]).ok();
        told = demo
            .with_officers("muhar-sam restore --catch-up sam.log", &[1, 2])
            .stderr;
    });
    assert_holds(&told, "Struck off: officer3");
    let suspend = format!("suspend demo1 {}", key.certificate_id);
    demo.carry_out("sam", &suspend, &[3])
        .fails_with("0 of the 1");
    demo.carry_out("sam", "amend", &[1, 3])
        .fails_with("1 of the 2");
    assert!(
        !demo
            .carry_out("sam", "amend", &[1, 2])
            .ok()
            .contains("officer3")
    );
}
