//! Logs whose old entries have moved to a folder or to S3.

use std::path::PathBuf;

use muhar_archive::Archive;
use muhar_audit::{Entry, Event};
use muhar_audit_writer::{ARCHIVE_TABLES, Log, Settings, TABLES};
use muhar_database::{Schema, Store};
use muhar_protocol::api::Code;
use muhar_protocol::{CeremonyId, SessionToken};
use serde_json::json;

use super::receipts::receipt;
use super::{export, export_to, verdict};
use crate::harness::asp::LEASE;
use crate::harness::hostile::Key;
use crate::harness::postgres::Postgres;
use crate::harness::seaweed::Seaweed;
use crate::harness::tools::{command, run};
use crate::harness::{Asp, Demo, Hostile, PIN, RUNTIME, Txn, assert_holds};
use crate::lifecycle::sign;

const FOLDER: &str = "folder = 'archive'";
const ARCHIVE: &str = "muhar audit archive --config sam.toml";
const INTACT: &str = "Verified: intact, and no rule was broken";

/// The SAM's and the KMS's settings get this `[audit.archive]`.
fn with_archive(demo: Demo, place: &str) -> Demo {
    std::fs::create_dir(demo.path("archive")).unwrap();
    for file in ["sam.toml", "kms.toml"] {
        let table = format!("\n[audit.archive]\n{place}\nkeep_days = 0\n");
        demo.write(file, demo.read(file) + &table);
    }
    demo.crash("kms");
    demo
}

/// Adds so many refusals to the SAM's log, and waits for their checkpoint.
pub(crate) fn lengthen(demo: &Demo, user: usize, entries: usize) {
    let kms = Hostile::new(demo);
    let key = kms.enrol(&demo.users[user]);
    std::thread::scope(|threads| {
        for _ in 0..20 {
            threads.spawn(|| {
                for _ in 0..entries / 20 {
                    let ask = key.perform(SessionToken::random());
                    assert_eq!(kms.refusal(CeremonyId::random(), ask), Some(Code::Expired));
                }
            });
        }
    });
    let _ = std::fs::remove_dir_all(demo.path("stored"));
    export_to(demo, "sam.toml", "stored");
}

fn signed(demo: &Demo) -> Txn {
    demo.enrol(&demo.users[0], "");
    let txn = Asp::new(demo).begin(&[LEASE]);
    demo.approve(&demo.users[0], &txn, "", PIN).ok();
    txn
}

/// By their names, and so the oldest first.
fn objects(demo: &Demo, folder: &str) -> Vec<PathBuf> {
    let all = std::fs::read_dir(demo.path(&format!("archive/sam/1/{folder}"))).unwrap();
    let mut all: Vec<_> = all.map(|file| file.unwrap().path()).collect();
    all.sort();
    all
}

/// All that must work as before, once the signing's entry has left the database.
fn move_and_read(demo: &Demo) {
    let (asp, txn) = (Asp::new(demo), signed(demo));
    export_to(demo, "sam.toml", "early");
    lengthen(demo, 1, 2100);
    for _ in 0..2 {
        assert_holds(&demo.run(ARCHIVE).ok(), "and 1024 of them have left");
    }
    assert_holds(
        &demo.run(&format!("{ARCHIVE} --verify")).ok(),
        "1024 entries",
    );

    for (out, options) in [("both", ""), ("alone", "--from-archive")] {
        let line = format!("muhar audit export --config sam.toml {options} --out {out}");
        demo.run(&line).ok();
        demo.run(&format!("diff -r {out} stored")).ok();
        demo.run(&format!("{line}-rest --since early/checkpoint"))
            .ok();
        let both = format!("early {out}-rest --key early/key");
        assert_holds(&verdict(demo, &both), INTACT);
    }

    demo.crash("sam");
    sign(demo, &demo.users[0], PIN);
    export(demo, "sam");
    let secrets = json!({ "otp": demo.users[0].code() });
    demo.signer("history --receipts mine", "demo1", secrets)
        .ok();
    let operators = format!(
        "muhar audit receipt --config sam.toml --res-code {}",
        txn.res_code
    );
    let signature = demo.file(asp.status(&txn).signature(0));
    for receipt in [
        demo.file(receipt(&asp, &txn)),
        demo.file(demo.run(&operators).ok()),
        format!("mine/{}.json", txn.res_code),
    ] {
        let line = format!("muhar audit verify-receipt {receipt} --key early/key");
        demo.run(&format!("{line} --signature {signature}")).ok();
    }
}

#[test]
fn exports_and_receipts_reach_across_a_folder_archive_on_postgresql() {
    let postgres = Postgres::start();
    let demo = Demo::start(&format!("--hosting ttp --database {}", postgres.url()));
    let demo = with_archive(demo, FOLDER);
    move_and_read(&demo);
    assert_eq!(
        postgres.sql("SELECT min(seq) FROM muhar_sam.audit_entries"),
        "1024"
    );
    let all = [objects(&demo, "000000000"), objects(&demo, "heads")].concat();
    let all: Vec<_> = all.iter().map(|path| path.to_str().unwrap()).collect();
    let unpacked = demo.run(&format!("zstd -dc {}", all.join(" "))).ok();
    assert_eq!(unpacked.trim(), demo.read("stored/entries.jsonl").trim());
}

#[test]
#[ignore = "it needs SeaweedFS, which .ci/run installs before it runs this"]
fn exports_and_receipts_reach_across_an_s3_archive_of_a_resident_sam() {
    let demo = Demo::start("--hosting ttp --sam resident");
    let seaweed = Seaweed::start(&demo);
    let demo = with_archive(demo, &seaweed.settings);
    move_and_read(&demo);

    let verify = format!("{ARCHIVE} --verify");
    let credentials = demo.read("s3.key");
    demo.write("s3.key", credentials.replace("secret", "mistake"));
    demo.run(ARCHIVE).fails_with("403");
    demo.write("s3.key", credentials);
    demo.run(&verify).ok();
    drop(seaweed);
    demo.run(&verify)
        .fails_with("cannot read the archive's object sam/1/");
    sign(&demo, &demo.users[0], PIN);
}

#[test]
fn missing_or_altered_object_is_named_and_no_entry_is_deleted_without_its_copy() {
    let demo = with_archive(Demo::ttp(), FOLDER);
    let txn = signed(&demo);
    lengthen(&demo, 1, 2100);
    let stored = || demo.sql("sam", "SELECT min(seq) FROM audit_entries");
    let patient = demo.variant("sam.toml", "keep_days = 0", "keep_days = 1");
    demo.run(&format!("muhar audit archive --config {patient}"))
        .ok();
    assert_eq!(stored(), "0");

    let head = objects(&demo, "heads").remove(0);
    let mut bytes = std::fs::read(&head).unwrap();
    let origin = bytes.windows(9).position(|part| part == b"muhar/sam");
    bytes[origin.unwrap()] ^= 1;
    std::fs::write(&head, bytes).unwrap();
    demo.run("muhar audit export --config sam.toml --from-archive --out alone")
        .fails_with("was altered");
    std::fs::remove_file(head).unwrap();

    let [first, second] = objects(&demo, "000000000").try_into().unwrap();
    let name = first.file_name().unwrap().to_str().unwrap();
    std::fs::copy(second, &first).unwrap();
    demo.run(ARCHIVE).fails_with(&format!("{name} was altered"));
    std::fs::remove_file(&first).unwrap();
    let edit = |change: &str| {
        demo.sql(
            "sam",
            &format!("UPDATE audit_entries SET entry = {change} WHERE seq = 7"),
        )
    };
    edit("entry || ' '");
    demo.run(ARCHIVE)
        .fails_with("entries 0 to 1023 do not match");
    assert_eq!(stored(), "0");
    edit("rtrim(entry)");
    demo.run(ARCHIVE).ok();
    assert_eq!(stored(), "1024");

    let (asp, mut bytes) = (Asp::new(&demo), std::fs::read(&first).unwrap());
    let readers = [
        format!("{ARCHIVE} --verify"),
        "muhar audit export --config sam.toml --out stored".into(),
        "muhar audit receipt --config sam.toml --seq 7".into(),
    ];
    let assert_all_say = |fault: &str| {
        for line in &readers {
            demo.run(line).fails_with(&format!("{name} {fault}"));
        }
        asp.verified(receipt(&asp, &txn))
            .assert_refused(399, "cannot be read");
        assert_holds(&demo.read("run/kms.log"), &format!("{name} {fault}"));
    };
    bytes[2000] ^= 1;
    std::fs::write(&first, bytes).unwrap();
    assert_all_say("was altered");
    std::fs::remove_file(&first).unwrap();
    assert_all_say("is missing");
    demo.run(ARCHIVE).fails_with("not the whole archive");
    demo.run("muhar audit export --config sam.toml --from-archive --out alone")
        .fails_with("000000000001024-*-");
    assert_holds(&verdict(&demo, "stored --key stored/key"), INTACT);

    demo.run("mv archive unmounted").ok();
    demo.run(ARCHIVE).fails_with("there is no folder");
    let report = demo.run("muhar kms doctor").stdout;
    assert_holds(
        &String::from_utf8(report).unwrap(),
        "FAULT  the SAM's archive",
    );
    demo.crash("kms");
    sign(&demo, &demo.users[0], PIN);

    let without = demo.variant(
        "sam.toml",
        &format!("[audit.archive]\n{FOLDER}\nkeep_days = 0"),
        "",
    );
    demo.run(&format!("muhar audit export --config {without} --out none"))
        .fails_with("first 1024 entries are in its archive");
}

#[test]
fn i10_archive_alone_catches_up_a_restore_and_keeps_the_history_that_was_lost() {
    let demo = with_archive(Demo::start("--hosting ttp --users 4"), FOLDER);
    let kms = Hostile::new(&demo);
    let [revoked, resumed] = [2, 3].map(|user| kms.enrol(&demo.users[user]));
    let order = |verb: &str, key: &Key| {
        let words = format!("{verb} {} {}", key.username, key.certificate_id);
        demo.carry_out("sam", &words, &[1]).ok();
    };
    // This export ends among entries that will be archived, and none of them is lost.
    order("suspend", &resumed);
    export_to(&demo, "sam.toml", "early");
    order("resume", &resumed);
    lengthen(&demo, 1, 2100);
    demo.run(ARCHIVE).ok();
    demo.run("muhar-sam backup --out sam.backup").ok();
    order("revoke", &revoked);
    export(&demo, "sam");
    demo.run(ARCHIVE).ok();

    let alone = "muhar audit export --config sam.toml --from-archive --out";
    let demo = demo.reopen(|demo| {
        demo.lose_database("sam");
        demo.run(&format!("{alone} late")).ok();
        let restore = "muhar-sam restore sam.backup --catch-up early late";
        demo.with_officers(restore, &[1, 2]).ok();
    });
    let kms = Hostile::new(&demo);
    assert_eq!(kms.sign(&revoked, PIN), Err(Code::UnknownKey));
    assert_eq!(kms.sign(&resumed, PIN), Ok(()));

    export_to(&demo, "sam.toml", "restored");
    assert_holds(&verdict(&demo, "restored --key early/key"), INTACT);
    demo.run(ARCHIVE).ok();
    demo.run(&format!("{alone} again"))
        .fails_with("choose one with --size");
    let size = demo.read("late/entries.jsonl").lines().count();
    demo.run(&format!("{alone} again --size {size}")).ok();
    demo.run("diff -r again late").ok();
}

#[test]
fn idle_service_goes_on_past_its_archived_head_but_not_under_anchors_that_old() {
    let folder = tempfile::tempdir().unwrap();
    let path = |name: &str| folder.path().join(name);
    std::fs::write(path("database.toml"), "file = 'log.db'").unwrap();
    std::fs::create_dir(path("keys")).unwrap();
    std::fs::write(
        path("log.toml"),
        "key_file = 'keys/log.key'\narchive.folder = '.'",
    )
    .unwrap();
    let settings: Settings = muhar_files::load(&path("log.toml")).unwrap();
    let copy = |line| run(&mut command(folder.path(), line), b"").ok();
    let entry = || Entry::by_operator(Event::Started);
    RUNTIME.block_on(async {
        let schema = Schema {
            service: "kyc",
            migrations: &[&[TABLES, ARCHIVE_TABLES]],
        };
        let database = muhar_files::load(&path("database.toml")).unwrap();
        let store = Store::create(&database, &schema).await.unwrap();
        Log::create(&settings, None, &store, entry()).await.unwrap();
        let open = || Log::open(&settings, None, &store);
        let (service, import) = (open().await.unwrap(), open().await.unwrap());
        copy("cp -r keys earlier");
        import.commit([], vec![entry(); 2100]).await.unwrap();
        import.finish().await.unwrap();

        let archive = Archive::open("archive", settings.archive.as_ref().unwrap()).unwrap();
        let log = settings.stored_log(&store).unwrap();
        let archived = archive.take(&log, 0, &mut |_, _| {}).await.unwrap();
        assert_eq!((archived.copied, archived.deleted), (2101, 1024));
        open().await.unwrap();
        service.around(async {}).await.unwrap();
        import.around(async {}).await.unwrap();

        copy("cp -rT earlier keys");
        let refusal = open().await.err().unwrap();
        assert_holds(&format!("{refusal:#}"), "an older token was put back");
    });
}
