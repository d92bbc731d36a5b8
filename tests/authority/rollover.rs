//! New keys for the CA, and its eleventh year.

use jiff::{SignedDuration, Timestamp};
use muhar_pki::Certificate;

use super::{is_revoked, lint, roll_over, sign_all, spread_chain, switch};
use crate::audit::SERVICES;
use crate::harness::officers::program;
use crate::harness::{Demo, Hostile, PIN, assert_holds, clock};
use crate::lifecycle::assert_logs_verify;
use crate::lifecycle::stored::in_clear;

const BOTH: &str = "rotate --key issuing --key timestamping";

fn in_years(years: f64) -> Timestamp {
    Timestamp::now() + SignedDuration::from_hours((years * 365.25 * 24.0) as i64)
}

/// Replaces every certificate but the CA's, as an operator would have done on the way.
fn renew_the_rest(demo: &Demo) {
    let new = |name: &str, files: &str| {
        demo.run(&format!(
            "openssl req -x509 -newkey rsa:2048 -noenc -days 700 -subj /CN={name} {files}"
        ))
        .ok();
    };
    for service in SERVICES {
        new(
            service,
            &format!("-keyout {service}/link.key -out {service}/link.pem"),
        );
        demo.run(&format!("{} confirm-clock", program(service)))
            .ok();
    }
    new("localhost", "-keyout kms/tls.key -out kms/tls.pem");
    new("asp", "-keyout asp/key.pem -out asp/cert.pem");
    demo.write("kms/esp.pem", demo.run("muhar kms csr --self-signed").ok());
    demo.run("muhar asp update demo-asp --cert asp/cert.pem")
        .ok();
}

#[test]
fn issuing_key_rolls_over_while_signing_goes_on_and_the_old_one_still_answers() {
    let demo = Demo::ttp();
    let (kms, [early, between, late]) = (Hostile::new(&demo), [0, 1, 2].map(|at| &demo.users[at]));
    demo.enrol(early, "");
    let pid = demo.pid("ca");
    demo.follow("ca", || {
        demo.carry_out("ca", &format!("{BOTH} --key root"), &[1, 2])
    });
    // Nobody trusts the new key yet, so the old one goes on.
    let staged = kms.enrol(between).certificate;
    assert_eq!(staged.issuer_common_name(), "Muhar Demo Issuing CA");
    spread_chain(&demo);
    let halfway = kms.begin_enrolment(late);
    let offered = kms.certify(&halfway);
    demo.sql("ca", "UPDATE charter SET backed_up = 0");
    demo.run("muhar ca rotate --grace 0")
        .fails_with("no backup has the new issuing key");
    assert_holds(&switch(&demo), "Destroyed muhar-ca-timestamping-1");
    kms.call(
        halfway.ceremony,
        kms.acceptance(&halfway, &offered, &halfway.login.secret, PIN),
    )
    .unwrap();

    demo.enrol(late, "");
    let [old, new] = [early, late].map(|user| sign_all(&demo, user).certificate());
    assert_eq!(new.issuer_common_name(), "Muhar Demo Issuing CA 2");
    for certificate in [&old, &new] {
        assert!(!is_revoked(&demo, certificate));
        demo.run(&format!(
            "muhar ca revoke {}",
            hex::encode(certificate.serial())
        ))
        .ok();
        assert!(is_revoked(&demo, certificate));
    }
    assert!(!demo.crl().contains(&hex::encode_upper(new.serial())));
    assert_eq!(demo.pid("ca"), pid);
    for certificate in Certificate::read_all(&demo.path("ca-chain.pem")).unwrap() {
        lint(&demo, "pkix_cert", &demo.file(certificate.to_pem()));
    }
    assert_logs_verify(&demo);

    // The files are no longer needed, and a backup brings back both keys and their chains.
    demo.run("muhar ca backup --out ca.backup").ok();
    let demo = demo.reopen(|demo| {
        demo.forget_ceremony("ca");
        demo.lose_token("ca", "ca.toml");
        demo.with_officers("muhar ca restore ca.backup", &[2, 3])
            .ok();
    });
    assert!(is_revoked(&demo, &old) && is_revoked(&demo, &new) && !is_revoked(&demo, &staged));
    demo.run("muhar ca doctor").ok();
}

#[test]
fn ca_warns_a_year_ahead_and_signs_in_its_eleventh_year() {
    let demo = Demo::ttp();
    assert!(!demo.run("muhar ca doctor").ok().contains("WARN"));
    let demo = in_clear(demo.reopen(|demo| {
        let report = |years| {
            clock::travel_to(in_years(years));
            String::from_utf8(demo.run("muhar ca doctor").stdout).unwrap()
        };
        assert!(!report(6.9).contains("WARN"));
        assert_holds(&report(7.1), "certificates may be cut short from");
        assert_holds(&report(9.1), "WARN   link.certificate ends within a year");
        renew_the_rest(demo);
        demo.carry_out("sam", "amend", &[1, 2]).ok();
    }));
    demo.enrol(&demo.users[0], "");
    assert_holds(&demo.read("run/ca.log"), "a certificate is cut short");
    demo.follow("ca", || demo.carry_out("ca", BOTH, &[1, 2]));
    spread_chain(&demo);
    assert!(!switch(&demo).contains("issuing-1"));
    demo.enrol(&demo.users[1], "");

    // Until the clock is confirmed, it destroys nothing (I11).
    let demo = in_clear(demo.reopen(|demo| {
        clock::travel_to(in_years(10.5));
        assert!(
            !demo
                .run("muhar ca rotate --grace 0")
                .stderr
                .contains("Destroyed")
        );
        demo.run("muhar ca confirm-clock").ok();
        assert_holds(
            &demo.run("muhar ca rotate --grace 0").stderr,
            "Destroyed muhar-ca-issuing-1",
        );
    }));
    demo.enrol(&demo.users[2], "");
    for user in &demo.users[1..] {
        assert!(!is_revoked(&demo, &sign_all(&demo, user).certificate()));
    }
    assert_logs_verify(&demo);
}

#[test]
fn ca_whose_certificate_was_left_to_expire_starts_and_can_roll_over() {
    let demo = in_clear(Demo::ttp().reopen(|demo| {
        clock::travel_to(in_years(10.5));
        renew_the_rest(demo);
    }));
    demo.carry_out("ca", "rotate --key timestamping", &[1, 2])
        .fails_with("replace the key above it too");
    roll_over(&demo, BOTH);
    demo.enrol(&demo.users[0], "");
    sign_all(&demo, &demo.users[0]);
}
