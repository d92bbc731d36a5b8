//! Installations that earlier releases stored. Every later release must open each of them, whole.
//!
//! `STORE_AS=tests/stored/NAME.tar.gz cargo test stored` keeps one of today's format. Never change
//! one that has been released. Each is opened at the time of its making, so none ever expires.

use std::path::Path;

use jiff::{SignedDuration, Timestamp};
use muhar_protocol::BindingSecret;
use serde_json::{Value, json};
use tempfile::TempDir;
use tokio::net::TcpSocket;

use super::{assert_logs_verify, identities, sign};
use crate::audit::{export, verdict};
use crate::authority;
use crate::ekyc::people::{JPEG, KYC_PIN, Officer, PDF, Person, sms_code, typed, video};
use crate::harness::asp::LEASE;
use crate::harness::tokens::Token;
use crate::harness::tools::{command, run};
use crate::harness::{Asp, Demo, PIN, Txn, WRONG_PIN, assert_holds, clock, ports};

const APPLICANT: &str = "0000020001";

/// It has something of every stored kind, and a rotation that is halfway. Gives its ports.
fn store(archive: &Path) -> Vec<TcpSocket> {
    // The SAM's records are sealed under appended IVs, and its anchors are keys.
    let mut demo = Demo::start("--hosting ttp --users 6").reopen(|demo| {
        std::fs::create_dir(demo.path("archive")).unwrap();
        for file in ["sam.toml", "kms.toml"] {
            demo.write(
                file,
                demo.read(file) + "\n[audit.archive]\nfolder = 'archive'\nkeep_days = 0\n",
            );
        }
        demo.run("cp sam.toml settings.tmp").ok();
        demo.forget_ceremony("sam");
        demo.replace_token("sam", Token::Simulated("vendor luna"), "anchors = 'key'");
        demo.run("muhar-sam ceremony").ok();
    });
    let (users, asp) = (&demo.users, Asp::new(&demo));
    for (user, options) in users.iter().zip(["", "--algorithm rsa", "", ""]) {
        demo.enrol(user, options);
    }
    let (signed, waiting) = (asp.begin(&[LEASE]), asp.begin(&[LEASE]));
    demo.approve(&users[0], &signed, "", PIN).ok();
    let guesses = asp.begin(&[LEASE]);
    (0..5).for_each(|_| assert!(!demo.approve(&users[2], &guesses, "", WRONG_PIN).succeeded));
    demo.signer(
        "revoke",
        "demo4",
        json!({ "kyc_pin": users[3].kyc_pin, "otp": users[3].code() }),
    )
    .ok();
    authority::roll_over(&demo, "rotate --key issuing");
    for service in ["sam", "kyc"] {
        identities::replace_key(&demo, service, || ());
    }
    crate::audit::archive::lengthen(&demo, 5, 2100);
    demo.run("rm -r stored").ok();
    assert_holds(
        &demo.run("muhar audit archive --config sam.toml").ok(),
        "1024 of them",
    );
    demo.run("muhar-sam backup --out sam.backup").ok();
    demo.carry_out("sam", "rotate", &[1, 2]).ok();
    export(&demo, "sam");
    demo.run("mv sam.log kept").ok();
    let facts = json!({
        "applicant": store_ekyc(&demo),
    "revocation_code": demo.signer("revocation-code --token token", "demo2", json!({ "kyc_pin": demo.users[1].kyc_pin })).ok(),
        "time": Timestamp::now(),
        "order": demo.order("kyc", "rotate", &[1]),
        "response": asp.status(&signed).xml,
        "transactions": ([signed, waiting].map(|txn| (txn.id, txn.res_code, txn.txnref))),
    });
    demo.write("facts.json", facts.to_string());
    let held = demo.stop();
    demo.run("mv settings.tmp sam.toml").ok();
    demo.run(&format!(
        "tar -czf {} --owner=0 --group=0 --exclude=*.tmp --exclude=*.sim --exclude=run .",
        archive.display()
    ))
    .ok();
    held
}

/// Gives the secret of an application that waits.
fn store_ekyc(demo: &Demo) -> BindingSecret {
    let person = Person::applicant(demo, "applicant", "foreign", APPLICANT);
    person.describe(typed("Sample Applicant"), b"").unwrap();
    for (role, content) in [
        ("photo", JPEG),
        ("video", &video()[..64]),
        ("identity", PDF),
        ("residence", PDF),
    ] {
        person.upload(role, content).unwrap();
    }
    person.apply("submit", json!({})).unwrap();
    let (pin, otp) = (&demo.users[1].kyc_pin, demo.users[1].code());
    demo.signer(
        "add-token --out token",
        "demo2",
        json!({ "kyc_pin": pin, "otp": otp }),
    )
    .ok();
    demo.signer(
        "add-key --out key.pem --token token",
        "demo2",
        json!({ "kyc_pin": pin }),
    )
    .ok();
    person.secret
}

fn open_ekyc(demo: &Demo, applicant: BindingSecret) {
    let (officer, mut person) = (Officer::on_duty(demo), Person::new(demo, "applicant"));
    person.secret = applicant;
    assert_eq!(
        officer.send(&format!("{}/0", person.path()), None, "").2,
        JPEG
    );
    assert_eq!(officer.approve(&person).0, 303);
    demo.signer(
        "factors",
        "applicant",
        json!({ "kyc_pin": KYC_PIN, "otp": sms_code(demo, "applicant", APPLICANT, "manage") }),
    )
    .ok();
    for factor in ["--token token", "--key key.pem"] {
        demo.signer(&format!("waiting {factor}"), "demo2", json!({}))
            .ok();
    }
}

/// Goes to the time of its making. Gives its folder, its facts, and what keeps its ports for it.
pub(crate) fn unpack(archive: &Path) -> (TempDir, Value, (Vec<TcpSocket>, std::fs::File)) {
    // Two tests may want the same one.
    let turn = std::fs::File::open(archive).unwrap();
    turn.lock().unwrap();
    let folder = TempDir::new().unwrap();
    run(
        &mut command(
            folder.path(),
            &format!("tar -xzf {} --no-same-owner", archive.display()),
        ),
        b"",
    )
    .ok();
    let facts: Value =
        serde_json::from_slice(&std::fs::read(folder.path().join("facts.json")).unwrap()).unwrap();
    clock::travel_to(
        facts["time"]
            .as_str()
            .unwrap()
            .parse::<Timestamp>()
            .unwrap()
            + SignedDuration::from_mins(5),
    );
    let held = ports::hold_all(&std::fs::read(folder.path().join("state.json")).unwrap());
    (folder, facts, (held, turn))
}

/// This process's own clock is the real one, at which the TLS certificate may have expired.
pub(crate) fn in_clear(demo: Demo) -> Demo {
    Demo {
        url: format!("http://{}", demo.setting("kms", "http", "listen")),
        ..demo
    }
}

fn open(archive: &Path) {
    let (folder, facts, _held) = unpack(archive);
    let demo = in_clear(Demo::open(folder, ""));
    let (users, asp) = (&demo.users, Asp::new(&demo));
    let transactions: [_; 2] = serde_json::from_value(facts["transactions"].clone()).unwrap();
    let [signed, waiting] = transactions.map(|(id, res_code, txnref)| Txn {
        id,
        res_code,
        txnref,
    });

    assert_eq!(asp.status(&signed).xml, facts["response"]);
    let receipt = format!(
        "muhar audit receipt --config sam.toml --res-code {}",
        signed.res_code
    );
    let receipt = demo.file(demo.run(&receipt).ok());
    demo.run(&format!(
        "muhar audit verify-receipt {receipt} --key kept/key"
    ))
    .ok();
    demo.approve(&users[1], &waiting, "", PIN).ok();
    asp.assert_signed(&asp.status(&waiting), &[LEASE]);
    assert_holds(
        &demo
            .signer("history", "demo1", json!({ "otp": users[0].code() }))
            .ok(),
        &signed.id,
    );
    assert_holds(&demo.run("muhar-sam keys demo3").ok(), "in a row: 5");
    assert_holds(&demo.run("muhar ca list demo4").ok(), "revoked");
    authority::roll_over(&demo, "rotate --key issuing");
    let revoked = demo.sql(
        "ca",
        "SELECT upper(serial) FROM certificates WHERE account = 'demo4'",
    );
    assert_holds(&demo.crl(), &format!("Serial Number: {revoked}"));
    let order = facts["order"].as_str().unwrap();
    demo.sign_order(order, 2).ok();
    for line in [
        &format!("muhar kyc apply {order}"),
        "muhar kyc rotate --grace 0",
        "muhar-sam rotate --grace 0",
    ] {
        demo.run(line).ok();
    }
    let demo = in_clear(demo.reopen(|_| ()));
    demo.enrol(&demo.users[4], "");
    if let Ok(applicant) = serde_json::from_value(facts["applicant"].clone()) {
        open_ekyc(&demo, applicant);
    }
    let twin = "[[account]]\nusername = 'twin'\nname = 'A'\nmobile = '0000000001'\naddress = 'B'\nstate = 'C'\npostal_code = '110001'\nkyc_type = 'D'";
    demo.run(&format!("muhar kyc add {}", demo.file(twin)))
        .fails_with("belongs to the account demo1");
    sign(&demo, &demo.users[0], PIN);
    assert_logs_verify(&demo);
    assert_holds(
        &verdict(&demo, "sam.log --key kept/key --since kept/checkpoint"),
        "Verified",
    );

    if let Some(code) = facts.get("revocation_code") {
        demo.signer(
            "revoke --with-code",
            "demo2",
            json!({ "revocation_code": code }),
        )
        .ok();
    }
    export(&demo, "sam");
    let mut demo = demo;
    for token in [Token::SoftHsm, Token::Simulated("vendor luna")] {
        demo = in_clear(demo.reopen(|demo| {
            demo.replace_token("sam", token, "");
            demo.lose_database("sam");
            demo.with_officers(
                "muhar-sam restore sam.backup --catch-up kept sam.log",
                &[2, 3],
            )
            .ok();
        }));
        sign(&demo, &demo.users[0], PIN);
    }
}

#[test]
fn installation_of_this_build_can_be_stored_and_opened() {
    let folder = TempDir::new().unwrap();
    let kept = std::env::var_os("STORE_AS")
        .map(|name| Path::new(env!("CARGO_MANIFEST_DIR")).with_file_name(name));
    let archive = kept.unwrap_or(folder.path().join("today.tar.gz"));
    let _held = store(&archive);
    open(&archive);
}

#[test]
fn every_stored_installation_opens_whole_signs_rotates_and_restores() {
    let archives = ports::archives();
    assert!(!archives.is_empty());
    for archive in archives
        .iter()
        .filter(|archive| !ports::is_resident(archive))
    {
        open(archive);
    }
}
