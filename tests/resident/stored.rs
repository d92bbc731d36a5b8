//! A resident SAM as a release stored it: its NVRAM, its tree, and a batch that it has yet to apply.
//!
//! `STORE_RESIDENT_AS=tests/stored/NAME-resident.tar.gz cargo test stored` keeps one of today's format.

use std::path::Path;

use jiff::Timestamp;
use muhar_protocol::api::Code;
use muhar_protocol::{CertificateId, Envelope, NewPin, PasskeyPart, WithPasskey};
use muhar_rig::Authenticator;
use serde_json::json;
use tempfile::TempDir;
use tokio::net::TcpSocket;

use crate::harness::{Demo, Hostile, PIN, WRONG_PIN, assert_holds, ports};
use crate::lifecycle::stored::{in_clear, unpack};
use crate::lifecycle::{assert_logs_verify, sign};

fn store(archive: &Path) -> Vec<TcpSocket> {
    let mut demo = Demo::start("--hosting ttp --sam resident --users 4");
    let kms = Hostile::new(&demo);
    demo.enrol(&demo.users[0], "");
    let [guessed, stopped] = [1, 2].map(|user| kms.enrol(&demo.users[user]));
    demo.carry_out(
        "sam",
        &format!("suspend demo3 {}", stopped.certificate_id),
        &[1],
    )
    .ok();

    let begun = kms.begin_enrolment(&demo.users[3]);
    let (certificate, secret) = (kms.certify(&begun), begun.login.secret.clone());
    let mut acceptance = kms.acceptance(&begun, &certificate, &secret, PIN);
    let chosen = NewPin {
        username: acceptance.username.clone(),
        secret,
        certificate_id: CertificateId::of(&certificate),
        pin: PIN.parse().unwrap(),
    };
    let chosen = WithPasskey(
        chosen,
        PasskeyPart {
            assertion: None,
            new: Some(Authenticator::default().passkey()),
        },
    );
    acceptance.pin = Envelope::seal(
        &chosen,
        &begun.key.encryption_key.unverified().unwrap(),
        &begun.key.nonce,
    )
    .unwrap();
    kms.call(begun.ceremony, acceptance).unwrap();
    demo.run("muhar-sam backup --out sam.backup").ok();

    // The device commits this attempt, and the host cannot apply it.
    demo.sql(
        "sam",
        "CREATE TRIGGER full BEFORE UPDATE ON keys BEGIN SELECT RAISE(ABORT, 'full'); END",
    );
    assert_eq!(
        kms.authenticate(&guessed, WRONG_PIN).err(),
        Some(Code::Unavailable)
    );
    demo.write(
        "facts.json",
        json!({ "time": Timestamp::now() }).to_string(),
    );
    let held = demo.stop();
    assert_eq!(
        demo.sql("sam", "DROP TRIGGER full; SELECT count(*) FROM batches"),
        "1"
    );
    demo.run(&format!(
        "tar -czf {} --owner=0 --group=0 --exclude=*.tmp --exclude=run .",
        archive.display()
    ))
    .ok();
    held
}

fn open(archive: &Path) {
    let (folder, _, _held) = unpack(archive);
    let demo = in_clear(Demo::open(folder, ""));
    for (user, words) in [
        ("demo2", "in a row: 1"),
        ("demo3", "suspended"),
        ("demo4", "with a passkey"),
    ] {
        assert_holds(&demo.run(&format!("muhar-sam keys {user}")).ok(), words);
    }
    sign(&demo, &demo.users[0], PIN);
    assert_logs_verify(&demo);
    let demo = in_clear(demo.reopen(|demo| {
        demo.lose_database("sam");
        demo.with_device(|| {
            let order = demo.release("sam", "restore sam.backup", &[1, 2]);
            demo.run(&format!(
                "muhar-sam restore sam.backup --order {order} --catch-up sam.log"
            ))
            .ok();
        });
    }));
    assert_holds(&demo.run("muhar-sam keys demo2").ok(), "in a row: 1");
}

#[test]
fn resident_sam_of_this_build_and_each_stored_one_open_sign_and_restore() {
    let folder = TempDir::new().unwrap();
    let kept = std::env::var_os("STORE_RESIDENT_AS")
        .map(|name| Path::new(env!("CARGO_MANIFEST_DIR")).with_file_name(name));
    let today = kept.unwrap_or(folder.path().join("today.tar.gz"));
    let _held = store(&today);
    let stored: Vec<_> = ports::archives()
        .into_iter()
        .filter(|archive| ports::is_resident(archive))
        .collect();
    assert!(!stored.is_empty());
    stored
        .iter()
        .chain([&today])
        .for_each(|archive| open(archive));
}
