//! I10: what was stopped after a backup stays stopped when it is restored.

use muhar_protocol::api::{Code, RevokeLostKey};
use muhar_protocol::{Blob, CertificateId, KeyAction, KeyId, Purpose, Reason};
use serde_json::json;

use super::portal::verb;
use super::{assert_logs_verify, sign};
use crate::audit::export;
use crate::ekyc::people::{Officer, Person, sms_code, typed};
use crate::harness::asp::LEASE;
use crate::harness::hostile::Key;
use crate::harness::officers::program;
use crate::harness::responder::fetch;
use crate::harness::{Asp, Demo, Hostile, PIN, WRONG_PIN, assert_holds, clock, eventually};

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
fn receipt_from_before_a_restore_verifies_with_the_key_from_after_it() {
    let demo = Demo::ttp();
    let user = &demo.users[0];
    demo.enrol(user, "");
    back_up(&demo, "sam");
    let receipt = format!("mine/{}.json", sign(&demo, user, PIN).fields.res_code);
    verb(&demo, user, "history --receipts mine", json!({})).ok();
    let demo = demo.reopen(|demo| {
        demo.lose_token("sam", "sam.toml");
        demo.lose_database("sam");
        demo.with_officers("muhar-sam restore sam.backup", &[1, 2])
            .ok();
    });
    export(&demo, "sam");

    let check = |keys: &str| {
        demo.run(&format!(
            "muhar audit verify-receipt {receipt} --key {keys}"
        ))
    };
    check("sam.log/key").ok();
    demo.write("new.key", demo.read("sam.log/key"));
    let advice = check("new.key").fails_with("restored to a new token");
    assert!(!advice.contains("forged"));
    check("new.key --key sam.log/succession").ok();
    // The note adds nothing on its own word.
    check("sam.log/succession").fails_with("no trusted key");
    assert_holds(
        &verb(&demo, &demo.users[0], "history --receipts again", json!({})).fails_with("receipt"),
        "restored from a backup",
    );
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

#[test]
fn i10_restored_sam_revokes_suspends_and_locks_again_and_its_log_can_be_caught_up_from() {
    let demo = Demo::ttp();
    let kms = Hostile::new(&demo);
    let [revoked, suspended, resumed, changed, guessed] =
        [0, 0, 1, 1, 2].map(|user| kms.enrol(&demo.users[user]));
    back_up(&demo, "sam");
    for (verb, key) in [
        ("revoke", &revoked),
        ("suspend", &suspended),
        ("suspend", &resumed),
        ("resume", &resumed),
    ] {
        demo.carry_out(
            "sam",
            &format!("{verb} {} {}", key.username, key.certificate_id),
            &[1],
        )
        .ok();
    }
    demo.sql("kyc", "DELETE FROM used_codes");
    let otp = demo.users[1].code_at(jiff::Timestamp::now().as_second() as u64);
    let login = kms
        .try_login(
            &changed.username,
            Purpose::ResetPin,
            &demo.users[1].kyc_pin,
            &otp,
        )
        .unwrap();
    let (ceremony, reset) = kms.key_request(&changed, &login, |_, _| {
        KeyAction::ResetPin("284619-guava".parse().unwrap())
    });
    kms.call(ceremony, reset).unwrap();
    for _ in 0..4 {
        assert_eq!(kms.sign(&guessed, WRONG_PIN), Err(Code::WrongPin));
    }
    let revoked_at = demo.audit("sam", "key_destroyed")[0]["time"].clone();

    let (demo, told) = catch_up(demo, "sam");
    assert_holds(
        &told,
        &format!("Revoked again: demo1 {}", revoked.certificate_id),
    );
    // The first export is lost too, and the same backup is restored once more.
    demo.run("rm -r late").ok();
    let (demo, _) = catch_up(demo, "sam");

    let kms = Hostile::new(&demo);
    assert_eq!(kms.sign(&guessed, WRONG_PIN), Err(Code::WrongPin));
    assert_eq!(
        [&revoked, &suspended, &resumed, &changed, &guessed].map(|key| kms.sign(key, PIN)),
        [
            Err(Code::UnknownKey),
            Err(Code::Suspended),
            Ok(()),
            Err(Code::Locked),
            Err(Code::Locked)
        ]
    );
    assert_eq!(
        demo.audit("sam", "key_destroyed")[0]["effective"],
        revoked_at
    );
    assert_logs_verify(&demo);
}

/// Each serial number on the CRL with its date and reason, as openssl reads them.
fn crl(demo: &Demo) -> String {
    let der = fetch(
        &format!("{}/issuing.crl", demo.setting("ca", "authority", "url")),
        b"",
    )
    .1;
    let text = demo
        .run_with("openssl crl -inform DER -noout -text", der)
        .ok();
    text.split("Revoked Certificates:")
        .nth(1)
        .unwrap()
        .split("Signature Algorithm")
        .next()
        .unwrap()
        .into()
}

#[test]
fn operator_dates_a_revocation_only_backwards_and_its_entry_has_the_serial_number() {
    let demo = Demo::ttp();
    let certificate = Hostile::new(&demo).enrol(&demo.users[0]).certificate;
    let (serial, start) = (hex::encode(certificate.serial()), certificate.not_before());
    let revoke = |words: String| demo.run(&format!("muhar ca revoke {words}"));
    revoke(format!("{serial} --at 2999-01-01T00:00:00Z")).fails_with("in the future");
    revoke(format!("{serial} --at 2001-01-01T00:00:00+05:30")).fails_with("not valid before");
    revoke(format!("{serial} --at yesterday")).fails_with("--at");
    eventually("a later second", || {
        (jiff::Timestamp::now().as_second() > start.as_second()).then_some(())
    });
    revoke(format!("{serial} --reason key-compromise")).ok();
    revoke(format!("{serial} --at {}", jiff::Timestamp::now()))
        .fails_with("only make its date earlier");

    revoke(format!("{serial} --at {start}")).ok();
    revoke(format!("7a11 --forgotten --at {start}")).ok();
    let listed = crl(&demo);
    assert_eq!(
        listed
            .matches(&start.strftime("%b %e %T %Y").to_string())
            .count(),
        2,
        "{listed}"
    );
    assert_holds(&listed, "Key Compromise");
    let serials: Vec<_> = demo
        .audit("ca", "certificate_revoked")
        .iter()
        .map(|entry| entry["serial"].clone())
        .collect();
    assert_eq!(serials, [&serial, &serial, "7a11"]);
}

#[test]
fn i10_restored_ca_publishes_the_same_statuses_with_the_same_dates() {
    let demo = Demo::ttp();
    let kms = Hostile::new(&demo);
    let (known, suspended) = (kms.enrol(&demo.users[0]), kms.enrol(&demo.users[0]));
    back_up(&demo, "ca");
    let [later, good] = [1, 2].map(|user| kms.enrol(&demo.users[user]));
    demo.run(&format!(
        "muhar ca revoke {} --at {}",
        hex::encode(known.certificate.serial()),
        known.certificate.not_before()
    ))
    .ok();
    demo.run("muhar ca revoke 7a11 --forgotten --reason superseded")
        .ok();
    for (verb, key) in [
        ("suspend", &suspended),
        ("suspend", &later),
        ("revoke --reason key-compromise", &later),
        ("suspend", &good),
        ("resume", &good),
    ] {
        demo.carry_out(
            "sam",
            &format!("{verb} {} {}", key.username, key.certificate_id),
            &[1],
        )
        .ok();
        eventually("the notice", || {
            (demo.sql("sam", "SELECT max(waiting_since) FROM notices") == "0").then_some(())
        });
    }
    let before = crl(&demo);
    assert_eq!(before.matches("Serial Number").count(), 4);

    let (demo, told) = catch_up(demo, "ca");
    assert_holds(&told, "Certificates entered again: 2");
    assert_eq!(crl(&demo), before);
    demo.run("rm -r late").ok();
    let (demo, _) = catch_up(demo, "ca");
    demo.run("muhar-sam renotify").ok();
    eventually("the notices", || {
        (demo.sql("sam", "SELECT max(waiting_since) FROM notices") == "0").then_some(())
    });
    assert_eq!(crl(&demo), before);
    assert_holds(&demo.ocsp(&good.certificate), ": good");
    assert_logs_verify(&demo);
}

#[test]
fn i10_restored_kyc_service_keeps_accounts_closed_and_factors_officers_and_old_pins_out() {
    let demo = Demo::ttp();
    let [first, second, third] = [0, 1, 2].map(|user| &demo.users[user]);
    verb(&demo, second, "add-token --out old.token", json!({})).ok();
    verb(&demo, second, "add-key --out old.key", json!({})).ok();
    let old_code = verb(&demo, second, "revocation-code", json!({})).ok();
    let applicant = Person::applicant(&demo, "refused", "foreign", "+447700900123");
    let mut details = typed("Refused Example");
    details["country"] = "GB".into();
    applicant.submit(applicant.describe(details, b""));
    back_up(&demo, "kyc");

    demo.run(&format!("muhar kyc close {}", first.username))
        .ok();
    for words in [
        "remove-factor token",
        "add-key --out new.key",
        "revocation-code",
    ] {
        verb(&demo, second, words, json!({})).ok();
    }
    verb(&demo, third, "change-kyc-pin", json!({ "new_pin": PIN })).ok();
    Officer::on_duty(&demo).reject(&applicant, "The photograph is unclear.");
    demo.run("muhar kyc officer remove demo-officer").ok();
    let newcomer = "[[account]]\nusername = \"newcomer\"\nname = \"Newcomer Example\"\nmobile = \"9000000019\"\naddress = \"1 Example Street\"\nstate = \"Delhi\"\npostal_code = \"110001\"\nkyc_type = \"Example\"\n";
    demo.write("newcomer.toml", newcomer);
    demo.run("muhar kyc add newcomer.toml").ok();
    drop(applicant);

    let (demo, told) = catch_up(demo, "kyc");
    assert_holds(&told, "Application rejected again");
    let [first, second, third] = [0, 1, 2].map(|user| &demo.users[user]);
    for (user, words) in [
        (first, "history"),
        (second, "history --token old.token"),
        (second, "history --key old.key"),
        (third, "factors"),
    ] {
        verb(&demo, user, words, json!({})).fails_with("not accepted");
    }
    demo.signer(
        "revoke --with-code",
        "demo2",
        json!({ "revocation_code": old_code }),
    )
    .fails_with("not accepted");
    verb(&demo, third, "set-kyc-pin", json!({ "new_pin": PIN })).fails_with("not accepted");
    verb(&demo, second, "factors", json!({})).ok();
    assert_eq!(demo.run("muhar kyc officer list").ok(), "");
    assert_eq!(
        demo.sql("kyc", "SELECT count(*) FROM records WHERE list = 'waiting'"),
        "0"
    );

    // The SAM may hold keys under the lost account's name.
    let stranger = Person::applicant(&demo, "newcomer", "foreign", "+447700900124");
    let mut details = typed("Stranger Example");
    details["country"] = "GB".into();
    assert_holds(
        &stranger.describe(details, b"").unwrap_err(),
        "username is taken",
    );
    demo.run("muhar kyc add newcomer.toml").ok();
    assert_logs_verify(&demo);
}

#[test]
fn i10_restored_kms_gives_no_second_answer_and_signs_no_transaction_twice() {
    let demo = Demo::ttp();
    demo.enrol(&demo.users[0], "");
    let asp = Asp::new(&demo);
    let [ended, waiting] = [(); 2].map(|()| asp.begin(&[LEASE]));
    demo.approve(&demo.users[0], &ended, "", PIN).ok();
    let answer = asp.callback(&ended).xml;
    demo.new_identity("leaver");
    demo.run("muhar asp add leaver --name Leaver --cert leaver.pem")
        .ok();
    back_up(&demo, "kms");
    demo.approve(&demo.users[0], &waiting, "", PIN).ok();
    asp.callback(&waiting);
    let template = asp.template(&[LEASE]);
    let later = asp.begin_with(&template);
    demo.run("muhar asp disable leaver").ok();
    drop(asp);

    let (demo, told) = catch_up(demo, "kms");
    assert_holds(&told, "status is now unknown: 1");
    let asp = Asp::new(&demo);
    demo.approve(&demo.users[0], &waiting, "", PIN)
        .fails_with("no such signing request");
    demo.sql("kms", "UPDATE transactions SET expires = 1");
    for txn in [&waiting, &later] {
        asp.status(txn)
            .assert_refused(399, "cannot tell how this transaction ended");
    }
    assert_eq!(asp.status(&ended).xml, answer);
    assert_eq!(demo.audit("kms", "transaction_ended").len(), 1);
    assert_eq!(
        demo.sql(
            "kms",
            &format!(
                "SELECT count(*) FROM outbox WHERE res_code = '{}'",
                waiting.res_code
            )
        ),
        "0"
    );
    asp.post("sign", asp.signed(&template))
        .assert_refused(112, "already used");
    assert_holds(
        &demo.sql("kms", "SELECT registration FROM asps WHERE id = 'leaver'"),
        "\"enabled\":false",
    );
    sign(&demo, &demo.users[0], PIN);
    assert_logs_verify(&demo);
}

#[test]
fn kms_whose_database_was_put_back_by_hand_doubts_what_waited_and_a_lost_token_alone_does_not() {
    let demo = Demo::ttp();
    demo.enrol(&demo.users[0], "");
    let txn = Asp::new(&demo).begin(&[LEASE]);
    let restore = |demo: &Demo| drop(demo.with_officers("muhar kms restore", &[1, 2]).ok());
    let demo = demo.reopen(|demo| {
        demo.lose_token("kms", "kms.toml");
        restore(demo);
        demo.sql("kms", "VACUUM INTO 'copy.db'");
    });
    demo.approve(&demo.users[0], &txn, "", PIN).ok();

    let demo = demo.reopen(|demo| {
        demo.lose_database("kms");
        demo.run("mv copy.db kms/kms.db").ok();
        restore(demo);
    });
    Asp::new(&demo)
        .status(&txn)
        .assert_refused(399, "restored from a backup");
}

#[test]
fn key_that_a_restore_lost_hides_no_older_one_and_only_its_holder_can_revoke_it() {
    let demo = Demo::ttp();
    let user = &demo.users[0];
    demo.enrol(user, "");
    let older = sign(&demo, user, PIN).certificate();
    back_up(&demo, "sam");
    verb(&demo, user, "renew", json!({ "new_pin": "284619-guava" })).ok();
    let newer = sign(&demo, user, "284619-guava").certificate();

    let (demo, told) = catch_up(demo, "sam");
    assert_holds(&told, "Lost, so its holder must enrol again: demo1");
    let (kms, user) = (Hostile::new(&demo), &demo.users[0]);
    eventually("the KMS to look", || {
        (demo.sql("kms", "SELECT count(*) FROM sam_restores") == "1").then_some(())
    });
    assert_eq!(sign(&demo, user, PIN).certificate().der(), older.der());

    // Another subscriber asks, with a KMS that is on their side.
    let mut refusals = Vec::new();
    for certificate in [&older, &newer] {
        let claimed = Key {
            username: demo.users[1].username.clone(),
            key_id: KeyId::random(),
            certificate_id: CertificateId::of(certificate.der()),
            certificate: certificate.clone(),
        };
        let (ceremony, request) = kms.key_request(
            &claimed,
            &kms.login(&demo.users[1], Purpose::Revoke),
            |_, _| KeyAction::Revoke(Reason::Unspecified),
        );
        refusals.push(kms.refusal(
            ceremony,
            RevokeLostKey {
                request,
                certificate: Blob(certificate.der().into()),
            },
        ));
    }
    assert_eq!(refusals, [Some(Code::UnknownKey), None]);
    assert_eq!(
        eventually("the CA's verdict", || demo
            .audit("ca", "certificate_revoked")
            .pop())["outcome"],
        "not_approved"
    );
    assert_holds(&verb(&demo, user, "certificates", json!({})).ok(), "lost");

    verb(
        &demo,
        user,
        &format!("revoke --certificate {}", hex::encode(newer.serial())),
        json!({}),
    )
    .ok();
    eventually("OCSP", || {
        demo.ocsp(&newer).contains(": revoked").then_some(())
    });
    assert_holds(&demo.ocsp(&older), ": good");
    assert_logs_verify(&demo);
}

#[test]
fn i10_suspension_outlives_a_resume_from_another_history_or_from_a_wrong_clock() {
    let demo = Demo::ttp();
    let [key, misdated] = [0, 1].map(|user| Hostile::new(&demo).enrol(&demo.users[user]));
    let order = |demo: &Demo, verb: &str, key: &Key| {
        drop(
            demo.carry_out(
                "sam",
                &format!("{verb} {} {}", key.username, key.certificate_id),
                &[1],
            )
            .ok(),
        )
    };
    order(&demo, "suspend", &misdated);
    clock::travel_to(jiff::Timestamp::now() + jiff::SignedDuration::from_hours(2400));
    order(&demo, "resume", &misdated);
    clock::travel_to(jiff::Timestamp::now());
    back_up(&demo, "sam");
    for verb in ["suspend", "resume", "suspend", "resume"] {
        order(&demo, verb, &key);
    }
    let (demo, _) = catch_up(demo, "sam");
    demo.run("mv late first").ok();

    order(&demo, "suspend", &key);
    order(&demo, "suspend", &misdated);
    let (demo, _) = catch_up_with(demo, "sam", "first");
    let kms = Hostile::new(&demo);
    assert_eq!(
        [kms.sign(&key, PIN), kms.sign(&misdated, PIN)],
        [Err(Code::Suspended); 2]
    );
}

#[test]
fn lost_key_is_found_again_in_a_later_backup() {
    let demo = Demo::ttp();
    back_up(&demo, "sam");
    demo.enrol(&demo.users[0], "");
    demo.run("muhar-sam backup --out later.backup").ok();
    let wait_for = |demo: &Demo, status: &str| {
        eventually(status, || {
            (demo.sql("kms", "SELECT status FROM certificates") == status).then_some(())
        })
    };
    let (demo, _) = catch_up(demo, "sam");
    wait_for(&demo, "lost");

    let demo = demo.reopen(|demo| {
        demo.sql(
            "kms",
            "UPDATE certificates SET created_ms = created_ms - 86400000",
        );
        demo.lose_database("sam");
        demo.with_officers("muhar-sam restore later.backup", &[1, 2])
            .ok();
    });
    wait_for(&demo, "active");
    sign(&demo, &demo.users[0], PIN);
}

#[test]
fn replaced_number_and_app_get_no_codes_after_a_catch_up_and_the_operator_can_give_new_ones() {
    let demo = Demo::ttp();
    back_up(&demo, "kyc");
    let (holder, change) = (
        Person::holder(&demo, &demo.users[0]),
        Person::new(&demo, "demo1"),
    );
    change.confirm(json!({ "kind": "foreign", "mobile": "0000050022", "change": holder.secret }));
    change.submit(change.describe(typed("Demo User 1"), b""));
    assert_eq!(Officer::on_duty(&demo).approve(&change).0, 303);
    holder
        .manage("remove", json!({ "factor": "totp" }))
        .unwrap();
    drop((holder, change));

    let (mut demo, told) = catch_up(demo, "kyc");
    assert_holds(&told, "Its old number is taken away");
    demo.run("muhar kyc recover demo2")
        .fails_with("has a way to get a code");
    demo.run("muhar kyc recover demo2 --mobile 0000050023")
        .fails_with("has a mobile number");
    demo.run("muhar kyc recover demo1 --mobile 0000000002")
        .fails_with("belongs to the account demo2");
    demo.users[0].totp_secret = demo.run("muhar kyc recover demo1").ok().trim().into();
    assert!(
        !verb(&demo, &demo.users[0], "factors", json!({}))
            .ok()
            .contains("0000000001")
    );
    demo.run("muhar kyc recover demo1 --mobile 0000050022").ok();
    Person::logged_in(
        &demo,
        "demo1",
        &demo.users[0].kyc_pin,
        &sms_code(&demo, "demo1", "0000050022", "manage"),
    );
}
