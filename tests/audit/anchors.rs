//! A SAM signs only its own history, and only one.

use std::fs;

use muhar_protocol::api::Code;

use super::{export, verdict};
use crate::harness::tools::{Ran, all_bytes};
use crate::harness::{Demo, Hostile, PIN, WRONG_PIN, assert_holds, eventually};

fn is_covered(demo: &Demo) -> Option<()> {
    (demo.sql("sam", "SELECT size - checkpoint_size FROM audit_logs") == "0").then_some(())
}

/// Starts a SAM on a changed copy of a database. One that passes its checks then finds its port taken.
fn start_on(demo: &Demo, database: &str, change: &str) -> Ran {
    demo.run("rm -f copy.db copy.db-wal copy.db-shm").ok();
    demo.run_with(
        &format!("sqlite3 {database}"),
        ".timeout 20000\n.backup copy.db",
    )
    .ok();
    demo.run_with("sqlite3 -bail copy.db", change).ok();
    demo.run(&format!(
        "muhar-sam --config {}",
        demo.variant("sam.toml", "sam/sam.db", "copy.db")
    ))
}

#[test]
fn sam_refuses_to_start_on_a_log_that_is_shorter_or_was_written_to() {
    let demo = Demo::ttp();
    let kms = Hostile::new(&demo);
    let key = kms.enrol(&demo.users[0]);
    demo.sql("sam", ".backup older.db\n");
    assert!(kms.authenticate(&key, WRONG_PIN).is_err());
    eventually("a checkpoint", || is_covered(&demo));

    start_on(&demo, "older.db", "").fails_with("shorter than its anchor");
    let last = "seq = (SELECT max(seq) FROM audit_entries)";
    let append = format!(
        "INSERT INTO audit_entries SELECT log, seq + 1, entry, hashes || hashes || hashes || hashes, '' FROM audit_entries WHERE {last};"
    );
    for (change, complaint) in [
        (String::new(), "in use"),
        (append.clone(), "was not written by this service"),
        (
            format!(
                "{append} UPDATE audit_entries SET hashes = zeroblob(256) WHERE {last}; UPDATE audit_logs SET size = size + 1"
            ),
            "head was not written by this service",
        ),
        (
            format!(
                "DELETE FROM audit_entries WHERE {last}; UPDATE audit_logs SET size = size - 1"
            ),
            "head was not written by this service",
        ),
        (
            format!("DELETE FROM audit_entries WHERE {last}"),
            "is missing",
        ),
        (
            "UPDATE audit_entries SET entry = replace(entry, 'wrong_pin', 'ok')".into(),
            "was edited or deleted",
        ),
        (
            "UPDATE audit_logs SET origin = replace(origin, 'sam/1', 'sam/2')".into(),
            "another log's",
        ),
        ("DELETE FROM audit_logs".into(), "there is no log sam/1"),
    ] {
        start_on(&demo, "sam/sam.db", &change).fails_with(complaint);
    }
    // Nor can the log be started afresh.
    demo.run(&format!(
        "muhar audit init --config {}",
        demo.variant("sam.toml", "sam/sam.db", "copy.db")
    ))
    .fails_with("anchor exists");
}

#[test]
fn sam_refuses_to_start_on_a_longer_log_with_another_history() {
    let demo = Demo::ttp();
    let kms = Hostile::new(&demo);
    let key = kms.enrol(&demo.users[0]);
    demo.without("sam", || demo.run("cp -r sam before").ok());
    (0..6).for_each(|_| drop(kms.authenticate(&key, PIN).unwrap()));

    // The database and the token both go back, which only a kept checkpoint can show.
    export(&demo, "sam");
    demo.run("mv sam.log kept").ok();
    demo.without("sam", || {
        fs::rename(demo.path("sam"), demo.path("fork")).unwrap();
        fs::rename(demo.path("before"), demo.path("sam")).unwrap();
    });
    assert_eq!(
        kms.authenticate(&key, WRONG_PIN).err(),
        Some(Code::WrongPin)
    );
    eventually("a checkpoint", || is_covered(&demo));
    start_on(&demo, "fork/sam.db", "").fails_with("different from its anchor");
    (0..9).for_each(|_| drop(kms.authenticate(&key, PIN).unwrap()));
    assert_holds(
        &verdict(
            &demo,
            &format!("{} --since kept/checkpoint", export(&demo, "sam")),
        ),
        "are not those under the kept checkpoint",
    );
}

#[test]
fn running_sam_stops_signing_when_its_log_is_put_back() {
    let demo = Demo::ttp();
    let kms = Hostile::new(&demo);
    let key = kms.enrol(&demo.users[0]);
    demo.sql("sam", "CREATE TABLE older AS SELECT * FROM audit_logs");
    kms.authenticate(&key, PIN).unwrap();
    demo.sql(
        "sam",
        "BEGIN IMMEDIATE; DELETE FROM audit_logs; INSERT INTO audit_logs SELECT * FROM older;
        DELETE FROM audit_entries WHERE seq >= (SELECT size FROM older); COMMIT",
    );
    assert_eq!(kms.authenticate(&key, PIN).err(), Some(Code::Unavailable));
    assert_holds(&demo.read("run/sam.log"), "an older database was put back");
}

#[test]
fn slower_pace_spares_the_token_and_start_up_and_shutdown_still_sign() {
    let mut demo = Demo::ttp();
    demo.edit(
        "sam.toml",
        "[token]",
        "[audit]\ncheckpoint_seconds = 3600\n\n[token]",
    );
    let kms = Hostile::new(&demo);
    let key = kms.enrol(&demo.users[0]);
    let is_signed_past = |size: &str| {
        demo.sql(
            "sam",
            &format!("SELECT checkpoint_size >= {size} FROM audit_logs"),
        ) == "1"
    };
    demo.crash("sam");
    kms.authenticate(&key, PIN).unwrap();
    for _ in 0..2 {
        let size = demo.sql("sam", "SELECT size FROM audit_logs");
        demo.crash("sam");
        eventually("a checkpoint", || is_signed_past(&size).then_some(()));
        let token = all_bytes(&demo.path("sam/tokens"));
        kms.authenticate(&key, PIN).unwrap();
        demo.run("muhar audit export --config sam.toml --out sam.log")
            .ok();
        assert!(token == all_bytes(&demo.path("sam/tokens")) && is_covered(&demo).is_none());
    }
    demo.sql("sam", ".backup older.db\n");

    assert!(demo.process.stop());
    assert_holds(&verdict(&demo, &export(&demo, "sam")), "Verified");
    assert_holds(
        demo.read("sam.log/entries.jsonl").lines().last().unwrap(),
        "\"stopped\"",
    );
    start_on(&demo, "older.db", "").fails_with("shorter than its anchor");
}

#[test]
fn log_key_is_ed25519_or_else_p256() {
    let demo = Demo::ttp();
    let own = demo.read("ca.toml").replace("muhar-ca", "other").replace(
        "[token]",
        "[audit]\nnode = \"b\"\nuse_p256 = true\n\n[token]",
    );
    demo.write("b.toml", own);
    demo.run("muhar softhsm init --config b.toml").ok();
    let joined = demo
        .with_officers("muhar ca join --config b.toml", &[1, 2])
        .ok();
    let p256 = joined.split_whitespace().last().unwrap().to_owned();
    let both = [export(&demo, "ca"), export(&demo, "b")].join(" ");
    assert_holds(&verdict(&demo, &both), "Verified");

    // Signature types 1 and 2. openssl verifies the second, which Go's package does not know.
    let decode = |text: &str| demo.run_with("openssl base64 -d -A", text.trim()).bytes();
    let keys =
        [demo.read("ca.log/key"), p256].map(|key| decode(key.splitn(3, '+').last().unwrap()));
    assert_eq!([keys[0][0], keys[1][0]], [1, 2]);
    let note = demo.read("b.log/checkpoint");
    let (text, signature) = (
        note.split_once("\n\n").unwrap().0,
        decode(note.rsplit(' ').next().unwrap()),
    );
    assert_eq!(signature[..4], muhar_pki::sha256(&keys[1][1..])[..4]);
    let (key, signature) = (demo.file(&keys[1][1..]), demo.file(&signature[4..]));
    demo.run_with(
        &format!("openssl dgst -sha256 -keyform DER -verify {key} -signature {signature}"),
        format!("{text}\n"),
    )
    .ok();
}
