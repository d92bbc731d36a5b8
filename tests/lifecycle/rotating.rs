//! New master keys, while signing goes on.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::thread::{scope, sleep};
use std::time::Duration;

use muhar_protocol::api::Code;
use rustix::process::Signal;

use super::{assert_logs_verify, sign};
use crate::harness::tools::{Background, command, signal};
use crate::harness::{Asp, Demo, Hostile, PIN, assert_holds, eventually};

/// Ends the load even if the test panics.
struct Raise<'a>(&'a AtomicBool);

impl Drop for Raise<'_> {
    fn drop(&mut self) {
        self.0.store(true, SeqCst);
    }
}

fn labels(demo: &Demo, service: &str) -> String {
    demo.pkcs11_tool(service, "--list-objects").ok()
}

#[test]
fn drill_sam_is_killed_in_the_middle_of_a_rotation_under_load_and_every_key_still_signs() {
    let demo = Demo::start("--hosting ttp --users 320");
    let kms = Hostile::new(&demo);
    let keys: Vec<_> = demo.users.iter().map(|user| kms.enrol(user)).collect();
    let before = demo.sql(
        "sam",
        "SELECT hex(record) FROM keys WHERE account = 'demo320'",
    );
    let count = |generation| {
        demo.sql(
            "sam",
            &format!("SELECT count(*) FROM keys WHERE generation = {generation}"),
        )
        .parse::<usize>()
        .unwrap()
    };
    demo.carry_out("sam", "rotate", &[1, 2]).ok();

    let (is_over, may_fail, signed) = (
        AtomicBool::new(false),
        AtomicBool::new(false),
        AtomicUsize::new(0),
    );
    let more_signatures = || {
        let from = signed.load(SeqCst);
        eventually("signatures", || {
            (signed.load(SeqCst) > from + 10).then_some(())
        });
    };
    scope(|threads| {
        let _raise = Raise(&is_over);
        for busy in keys[..10].chunks(5) {
            threads.spawn(|| {
                for key in busy.iter().cycle().take_while(|_| !is_over.load(SeqCst)) {
                    match kms.sign(key, PIN) {
                        Ok(()) => drop(signed.fetch_add(1, SeqCst)),
                        Err(Code::Unavailable | Code::Expired) if may_fail.load(SeqCst) => {
                            sleep(Duration::from_millis(20))
                        }
                        Err(code) => panic!("{code:?}"),
                    }
                }
            });
        }
        more_signatures();

        // It runs in short steps, so that it is caught between its first batch and its last. Should
        // a step last too long, the trigger keeps it from the last.
        demo.sql("sam", "CREATE TRIGGER brake BEFORE UPDATE ON keys WHEN new.revision = old.revision
            AND (SELECT count(*) FROM keys WHERE generation = 1) < 10 BEGIN SELECT raise(ABORT, 'brake'); END");
        let rotation = Background::start(&mut command(demo.folder.path(), "muhar-sam rotate"));
        eventually("the first batch", || {
            signal(rotation.0.id(), Signal::CONT);
            sleep(Duration::from_millis(30));
            signal(rotation.0.id(), Signal::STOP);
            (count(2) >= 100).then_some(())
        });
        may_fail.store(true, SeqCst);
        signal(rotation.0.id(), Signal::KILL);
        demo.sql("sam", "DROP TRIGGER brake");
        demo.crash("sam");
        assert!(count(1) > 0 && labels(&demo, "sam").contains("wrapping-1"));
        more_signatures();

        may_fail.store(false, SeqCst);
        assert_holds(
            &demo.run("muhar-sam rotate --grace 0").stderr,
            "The rotation is done",
        );
        more_signatures();
    });

    assert_eq!([count(1), count(2)], [0, 320]);
    for purpose in ["wrapping", "sealing", "transport"] {
        let held = [1, 2].map(|version| {
            labels(&demo, "sam").contains(&format!("muhar-sam-{purpose}-{version}"))
        });
        assert_eq!(held, [false, true]);
    }
    for key in &keys {
        assert_eq!(kms.sign(key, PIN), Ok(()));
    }
    assert_logs_verify(&demo);
    demo.sql(
        "sam",
        &format!("UPDATE keys SET record = x'{before}', revision = 0 WHERE account = 'demo320'"),
    );
    demo.crash("sam");
    assert_eq!(kms.sign(&keys[319], PIN), Err(Code::Tampered));
}

#[test]
fn old_keys_stay_while_a_record_or_an_open_enrolment_needs_them() {
    let demo = Demo::ttp();
    let kms = Hostile::new(&demo);
    let (key, open) = (
        kms.enrol(&demo.users[0]),
        kms.begin_enrolment(&demo.users[1]),
    );
    let sound = demo.sql("sam", "SELECT hex(record) FROM keys");
    demo.sql("sam", "UPDATE keys SET record = x'0100000001'");
    demo.carry_out("sam", "rotate", &[1, 2]).ok();
    demo.run("muhar-sam rotate --grace 0")
        .fails_with(&key.key_id.to_string());
    demo.run("muhar-sam order rotate").fails_with("under way");
    demo.sql("sam", &format!("UPDATE keys SET record = x'{sound}'"));

    let mut waiting = Background::start(&mut command(demo.folder.path(), "muhar-sam rotate"));
    eventually("the re-wrap", || {
        (demo.sql("sam", "SELECT generation FROM keys") == "2").then_some(())
    });
    let acceptance = kms.acceptance(&open, &kms.certify(&open), &open.login.secret, PIN);
    kms.call(open.ceremony, acceptance).unwrap();
    assert!(!waiting.stop() && labels(&demo, "sam").contains("wrapping-1"));
    assert_holds(
        &demo.run("muhar-sam doctor").ok(),
        "a rotation is under way",
    );

    demo.run("muhar-sam rotate --grace 0").ok();
    assert_eq!(
        demo.sql("sam", "SELECT count(*) FROM keys WHERE generation = 2"),
        "2"
    );
    assert_eq!(kms.sign(&key, PIN), Ok(()));
}

#[test]
fn kyc_keys_and_the_esps_key_rotate_and_a_later_backup_restores() {
    let demo = Demo::start("--hosting ca");
    demo.enrol(&demo.users[0], "");
    demo.run("muhar ca order rotate")
        .fails_with("say which key to replace");
    for service in ["kyc", "kms"] {
        demo.carry_out(service, "rotate", &[1, 2]).ok();
    }
    demo.run("muhar kyc rotate --grace 2").ok();
    demo.run("muhar kms rotate --grace 0")
        .fails_with("still for the old key");
    Asp::new(&demo).begin(&[crate::harness::asp::LEASE]);
    demo.write("kms/esp.pem", demo.run("muhar kms csr --self-signed").ok());
    assert!(demo.reload("kms"));
    demo.run("muhar kms rotate --grace 0").ok();
    assert!(
        !labels(&demo, "kms").contains("esp-signing-1")
            && !labels(&demo, "kyc").contains("kyc-sealing-1")
    );
    sign(&demo, &demo.users[0], PIN);

    demo.run("muhar kyc backup --out kyc.backup").ok();
    let demo = demo.reopen(|demo| {
        demo.lose_token("kyc", "kyc.toml");
        demo.lose_database("kyc");
        demo.with_officers("muhar kyc restore kyc.backup", &[3, 2])
            .ok();
    });
    demo.enrol(&demo.users[1], "");
}
