//! A restored CA, and the dates of revocations.

use super::{back_up, catch_up};
use crate::harness::{Demo, Hostile, assert_holds, eventually};
use crate::lifecycle::assert_logs_verify;

/// Each serial number on the CRL with its date and reason, as openssl reads them.
fn crl(demo: &Demo) -> String {
    demo.crl()
        .split("Revoked Certificates:")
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
