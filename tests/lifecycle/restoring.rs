//! Backups, restores and further tokens.

use muhar_protocol::api::Code;
use serde_json::json;

use super::{assert_logs_verify, sign};
use crate::audit::{SERVICES, export, verdict};
use crate::harness::officers::program;
use crate::harness::postgres::Postgres;
use crate::harness::tools::{Background, command};
use crate::harness::{Demo, Hostile, PIN, assert_holds, eventually};

pub(super) fn back_up(demo: &Demo, service: &str) {
    demo.run(&format!(
        "{} backup --out {service}.backup",
        program(service)
    ))
    .ok();
}

fn restore(demo: &Demo, service: &str, officers: &[u8]) -> crate::harness::tools::Ran {
    demo.with_officers(
        &format!("{} restore {service}.backup", program(service)),
        officers,
    )
}

#[test]
fn drill_every_token_and_database_is_lost_and_two_of_three_officers_restore() {
    let demo = Demo::start("--hosting ca");
    let user = &demo.users[0];
    demo.enrol(user, "");
    let certificate = sign(&demo, user, PIN).certificate();
    export(&demo, "sam");
    demo.run("mv sam.log early").ok();
    SERVICES.iter().for_each(|service| back_up(&demo, service));
    demo.enrol(&demo.users[1], "");
    export(&demo, "sam");
    demo.run("mv sam.log late").ok();

    let demo = demo.reopen(|demo| {
        for (service, officers) in SERVICES.into_iter().zip([[1, 2], [3, 1], [2, 3], [2, 1]]) {
            demo.lose_token(service, &format!("{service}.toml"));
            demo.lose_database(service);
            restore(demo, service, &officers[..1]).fails_with("shares of 2 officers");
            assert_eq!(demo.pkcs11_tool(service, "--list-objects").ok(), "");
            let transcript = restore(demo, service, &officers).ok();
            assert_holds(
                &demo.read("transcripts.txt"),
                transcript.split("Log key").next().unwrap(),
            );
        }
        // The code of this half-minute may have been spent before the backup.
        demo.sql("kyc", "DELETE FROM used_codes");
    });
    let (user, asp) = (&demo.users[0], crate::harness::Asp::new(&demo));
    let (txn, otp) = (
        asp.begin(&[crate::harness::asp::LEASE]),
        user.code_at(crate::harness::clock::now().as_second() as u64),
    );
    demo.signer(
        &format!("approve --txnref {}", txn.txnref),
        "demo1",
        json!({ "pin": PIN, "otp": otp }),
    )
    .ok();
    asp.assert_signed(&asp.status(&txn), &[crate::harness::asp::LEASE]);
    assert_eq!(asp.status(&txn).certificate().der(), certificate.der());
    demo.enrol(&demo.users[2], "");
    demo.run("muhar doctor").ok();
    assert_logs_verify(&demo);

    // An auditor who holds only the first key is told, whichever checkpoint they kept.
    let since = |kept: &str| {
        verdict(
            &demo,
            &format!("sam.log --key early/key --since {kept}/checkpoint"),
        )
    };
    let told = "the officers officer1, officer2 restored it from a backup of";
    assert!(
        since("early").contains(told) && since("early").contains("Verified"),
        "{}",
        since("early")
    );
    assert!(
        since("late").contains(told)
            && since("late").contains("its last 2 are lost")
            && since("late").contains("FAILED"),
        "{}",
        since("late")
    );
    demo.run("muhar audit export --config sam.toml --out more --since early/checkpoint")
        .ok();
    assert_holds(&verdict(&demo, "early more --key early/key"), "Verified");
    demo.write("sam.log/succession", demo.read("kyc.log/succession"));
    assert_holds(&since("early"), "did not sign it");
}

#[test]
fn damaged_backup_or_a_database_in_use_restores_nothing() {
    let demo = Demo::ttp();
    demo.enrol(&demo.users[0], "");
    ["sam", "kyc"]
        .iter()
        .for_each(|service| back_up(&demo, service));
    demo.run("muhar-sam backup --out sam.backup")
        .fails_with("never overwrites");
    assert_holds(
        &demo
            .with_officers("muhar officer rehearse sam.backup", &[2, 3])
            .ok(),
        "can restore it",
    );
    let demo = demo.reopen(|demo| {
        restore(demo, "sam", &[1, 2]).fails_with("blank database");
        demo.lose_database("sam");
        let whole = demo.read("sam.backup");
        for (text, complaint) in [
            (whole.replace("demo1", "demo2"), "changed after it was made"),
            (whole.replace('\n', "\r\n"), "byte for byte"),
            (whole[..whole.len() / 2].into(), "cut short"),
            (
                whole[..=whole.trim_end().rfind('\n').unwrap()].into(),
                "cut short",
            ),
            (whole.repeat(2), "follows its last line"),
            (String::new(), "does not start as a Muhar backup"),
            (demo.read("kyc.backup"), "of the kyc service"),
        ] {
            demo.with_officers(&format!("muhar-sam restore {}", demo.file(text)), &[1, 2])
                .fails_with(complaint);
        }
        // The token has survived, with anchors that are ahead of the backup.
        restore(demo, "sam", &[1, 2]).ok();
    });
    sign(&demo, &demo.users[0], PIN);
    assert_logs_verify(&demo);
}

#[test]
fn restored_ca_catches_up_on_revocations_even_of_certificates_that_it_has_forgotten() {
    let demo = Demo::ttp();
    let kms = Hostile::new(&demo);
    let earlier = kms.enrol(&demo.users[0]);
    back_up(&demo, "ca");
    let keys = [earlier, kms.enrol(&demo.users[1])];
    for key in &keys {
        demo.carry_out(
            "sam",
            &format!("revoke {} {}", key.username, key.certificate_id),
            &[1],
        )
        .ok();
    }
    eventually("the notices", || {
        (demo.sql("sam", "SELECT max(waiting_since) FROM notices") == "0").then_some(())
    });
    let demo = demo.reopen(|demo| {
        demo.lose_database("ca");
        restore(demo, "ca", &[1, 2]).ok();
    });
    assert_holds(&demo.ocsp(&keys[0].certificate), ": good");
    demo.run("muhar ca revoke 7a:11")
        .fails_with("no subscriber's certificate");
    demo.run("muhar ca revoke 7a:11 --forgotten").ok();
    assert_holds(&demo.crl(), "Serial Number: 7A11");
    demo.run("muhar-sam renotify").ok();
    for key in &keys {
        demo.wait_for_ocsp(&key.certificate, ": revoked");
    }
}

#[test]
fn backups_move_to_postgres_where_a_second_hsm_joins_and_follows_a_rotation() {
    let (postgres, demo) = (Postgres::start(), Demo::ttp());
    let key = Hostile::new(&demo).enrol(&demo.users[0]);
    demo.enrol(&demo.users[1], "");
    SERVICES.iter().for_each(|service| back_up(&demo, service));
    let demo = demo.reopen(|demo| {
        for service in SERVICES {
            demo.edit(
                &format!("{service}.toml"),
                &format!("file = \"{service}/{service}.db\""),
                &format!("url = \"{}\"", postgres.url()),
            );
            restore(demo, service, &[1, 2]).ok();
        }
    });
    sign(&demo, &demo.users[1], PIN);

    let held = crate::harness::ports::hold_any();
    let (first, address) = (
        demo.setting("sam", "link", "listen"),
        held.local_addr().unwrap().to_string(),
    );
    let own = demo
        .read("sam.toml")
        .replace("sam/softhsm2", "b/softhsm2")
        .replace("sam/token.pin", "b/token.pin");
    demo.write(
        "b.toml",
        own.replace(&first, &address)
            .split("[monitor]")
            .next()
            .unwrap(),
    );
    demo.run("muhar softhsm init --config b.toml").ok();
    let join = || demo.with_officers("muhar-sam join --config b.toml", &[2, 3]);
    join().fails_with("audit.node of its own");
    demo.edit("b.toml", "[token]", "[audit]\nnode = \"b\"\n\n[token]");
    join().ok();
    let _second = Background::start(&mut command(
        demo.folder.path(),
        "muhar-sam --config b.toml",
    ));
    let kms = Hostile::with_settings(&demo, &demo.variant("kms.toml", &first, &address));
    eventually("the second node", || kms.sign(&key, PIN).ok());

    demo.carry_out("sam", "rotate", &[1, 2]).ok();
    demo.run("muhar-sam rotate --config b.toml")
        .fails_with("no key labelled muhar-sam-wrapping-2");
    join().ok();
    for settings in ["sam.toml", "b.toml"] {
        assert_holds(
            &demo
                .run(&format!("muhar-sam rotate --grace 3 --config {settings}"))
                .stderr,
            "Destroyed muhar-sam-wrapping-1",
        );
    }
    assert_eq!(kms.sign(&key, PIN), Ok::<_, Code>(()));
    sign(&demo, &demo.users[1], PIN);
    demo.run("muhar-sam backup --out from-postgres").ok();
    demo.run("muhar doctor").ok();
    assert_holds(
        &verdict(&demo, &[export(&demo, "sam"), export(&demo, "b")].join(" ")),
        "Verified",
    );
}

#[test]
fn with_vendor_backup_no_master_key_ever_leaves_and_a_cloned_token_restores() {
    let demo = Demo::ttp().reopen(|demo| {
        demo.lose_token("sam", "sam.toml");
        demo.lose_database("sam");
        demo.run("rm sam/identity.pem").ok();
        demo.edit(
            "ceremony.toml",
            "threshold",
            "key_backup = \"vendor\"\nthreshold",
        );
        assert_holds(
            &demo.run("muhar-sam ceremony").ok(),
            "never leave the token",
        );
    });
    demo.enrol(&demo.users[0], "");
    demo.carry_out("sam", "rotate", &[1, 2]).ok();
    // A second order replaces keys that were never put to use.
    demo.carry_out("sam", "rotate", &[1, 2]).ok();
    demo.run("muhar-sam rotate --grace 2")
        .fails_with("no backup would work");
    back_up(&demo, "sam");
    demo.run("muhar-sam rotate --grace 0").ok();
    let listing = ["secrkey", "privkey"]
        .map(|kind| {
            demo.pkcs11_tool("sam", &format!("--list-objects --type {kind}"))
                .ok()
        })
        .concat();
    assert_eq!(
        [
            listing.matches("Key Object").count(),
            listing.matches("never extractable, local").count()
        ],
        [7, 7]
    );

    let demo = demo.reopen(|demo| {
        demo.run("cp -r sam/tokens clone").ok();
        demo.lose_token("sam", "sam.toml");
        demo.lose_database("sam");
        restore(demo, "sam", &[1, 2]).fails_with("clone it with the HSM vendor's tools");
        demo.run("rm -r sam/tokens").ok();
        demo.run("mv clone sam/tokens").ok();
        restore(demo, "sam", &[1, 2]).ok();
    });
    sign(&demo, &demo.users[0], PIN);
}
