//! PDFs that outlast their certificates: `asp sign --long-term` and `pdf extend`.

use jiff::{SignedDuration, Timestamp};
use serde_json::{Value, json};

use super::rounds::Round;
use super::verifying::verify;
use super::{PASSWORD, furnish};
use crate::harness::tools::Ran;
use crate::harness::{Demo, User, assert_holds, clock};
use crate::long_term::replace_tsa;

const CONFIG: &str = "--config asp.toml";

/// With a certificate that lasts 30 minutes.
fn sign_once(demo: &Demo, user: &User, words: &str) -> Ran {
    let mut round = Round::start(demo, &format!("{words} --one-time"));
    let secrets = json!({ "kyc_pin": user.kyc_pin, "otp": user.code() });
    let approve = format!("approve --txnref {}", round.txnref());
    demo.signer(&approve, user.username.as_str(), secrets).ok();
    round.end()
}

fn reports(demo: &Demo, words: &str) -> Vec<Value> {
    verify(demo.folder.path(), &format!("{words} {CONFIG}"))
}

fn pyhanko(demo: &Demo, file: &str, tsa_rule: &str) -> String {
    demo.run(&format!(
        "python @peers/pdf_later.py lasting {file} ca-chain.pem {tsa_rule}"
    ))
    .ok()
}

#[test]
fn one_time_signature_validates_offline_after_its_certificate_has_expired() {
    let mut demo = Demo::start("--hosting ttp --users 4");
    furnish(demo.folder.path());
    demo.write(PASSWORD, "user");
    demo.run("qpdf --encrypt user owner 256 -- form.pdf closed.pdf")
        .ok();
    let open = "--pdf-password-file password";
    let ran = sign_once(
        &demo,
        &demo.users[0],
        &format!("plain.pdf closed.pdf --stamp --long-term {open}"),
    );
    assert!(
        ran.succeeded && !ran.stderr.contains("Note"),
        "{}",
        ran.stderr
    );

    // The ESP gives this one no timestamp.
    replace_tsa(&demo, "");
    sign_once(&demo, &demo.users[1], "form.pdf").ok();
    demo.run(&format!(
        "muhar pdf extend form-signed.pdf --out late.pdf {CONFIG}"
    ))
    .ok();
    let untimed =
        demo.run("muhar pdf extend form-signed.pdf --out untimed.pdf --roots ca-chain.pem");
    assert_holds(&untimed.stderr, "has no timestamp");
    sign_once(
        &demo,
        &demo.users[2],
        "plain-signed.pdf --stamp --long-term",
    )
    .ok();
    demo.run(&format!(
        "muhar-asp pdf extend late.pdf --out renewed.pdf {CONFIG}"
    ))
    .ok();
    // It is too late for one in the signature, so only the document's shows the time.
    demo.run(&format!(
        "muhar pdf extend untimed.pdf --out covered.pdf {CONFIG}"
    ))
    .ok();

    let _ports = demo.stop();
    // Nothing covers the last timestamp, so pyHanko wants data on its TSA that is current.
    for (hours, tsa_rule) in [(2, "CRL_OR_OCSP_REQUIRED"), (24 * 400, "NO_CHECK")] {
        clock::travel_to(Timestamp::now() + SignedDuration::from_hours(hours));
        for (file, signatures, timestamps) in [
            ("plain-signed.pdf", 1, 1),
            ("closed-signed.pdf", 1, 1),
            ("late.pdf", 1, 1),
            ("renewed.pdf", 1, 2),
            ("plain-signed-signed.pdf", 2, 2),
        ] {
            let all = reports(&demo, &format!("{file} {open}"));
            assert_eq!(all.len(), signatures + timestamps, "{file}");
            for each in &all {
                assert!(
                    each["verdict"] == "valid" && each["revoked"] == false,
                    "{file}: {each:#}"
                );
                assert!(each["proven_time"].is_string());
            }
            assert_eq!(
                pyhanko(&demo, file, tsa_rule),
                "OK\n".repeat(signatures),
                "{file}"
            );
        }
    }
    let covered = &reports(&demo, "covered.pdf")[0];
    assert!(covered["verdict"] == "valid" && covered["changes"] == "validation_data");
    assert_holds(
        &demo.run("pdfsig -nocert late.pdf").ok(),
        "Signature is Valid",
    );
    for file in ["form-signed.pdf", "untimed.pdf"] {
        assert_eq!(reports(&demo, file)[0]["trusted"], false);
        assert!(!pyhanko(&demo, file, "NO_CHECK").starts_with("OK"));
    }
    demo.run(&format!(
        "muhar pdf extend form-signed.pdf --out out.pdf {CONFIG}"
    ))
    .fails_with("no trusted timestamp shows");
}

#[test]
fn what_cannot_be_made_to_last_is_named_and_no_signature_is_lost() {
    let demo = Demo::ttp();
    furnish(demo.folder.path());
    let down = crate::harness::responder::serve(axum::Router::new());
    sign_once(
        &demo,
        &demo.users[0],
        &format!("signed.pdf --long-term --timestamp-url {down}"),
    )
    .fails_with("Run `pdf extend`");
    assert_eq!(reports(&demo, "signed-signed.pdf")[1]["verdict"], "valid");
    let extend = |words: &str| demo.run(&format!("muhar pdf extend {words} {CONFIG}"));
    let ran = extend("signed-signed.pdf --out long.pdf");
    assert!(ran.succeeded);
    assert_holds(
        &ran.stderr,
        "Nothing is stored for its signature \"Author\"",
    );
    extend("signed.pdf --out out.pdf").fails_with("no trusted CA is named");
    extend("plain.pdf --out out.pdf").fails_with("it has no signature");
    // A timestamp is the one thing that a certification with no changes allows.
    extend("closed.pdf --out sealed.pdf --roots other.pem --roots ca-chain.pem").ok();
    let all = reports(&demo, "sealed.pdf --roots other.pem --roots ca-chain.pem");
    assert!(
        all.iter().all(|each| each["verdict"] == "valid"),
        "{all:#?}"
    );

    demo.run("qpdf --encrypt user owner 256 --modify=form -- fields.pdf bound.pdf")
        .ok();
    demo.write(PASSWORD, "user");
    demo.run("muhar asp sign bound.pdf --field Landlord --long-term --pdf-password-file password")
        .fails_with("--long-term: bound.pdf: the PDF's permissions");
    let offline = demo.without("ca", || {
        demo.run("muhar pdf extend signed-signed.pdf --out old.pdf --roots ca-chain.pem")
    });
    assert!(offline.succeeded);
    assert_holds(&offline.stderr, "A CA could not be asked");
    demo.run("muhar asp sign plain.pdf --roots ca-chain.pem")
        .fails_with("for --long-term");
    assert!(!demo.path("out.pdf").exists());
}

#[test]
fn revocation_spoils_only_a_signature_that_no_timestamp_puts_before_it() {
    let demo = Demo::ttp();
    furnish(demo.folder.path());
    demo.enrol(&demo.users[0], "");
    let sign = |file| {
        let mut round = Round::start(&demo, file);
        round.approve(&demo, "demo1", "");
        round.end().ok();
    };
    sign("plain.pdf");
    replace_tsa(&demo, "");
    sign("form.pdf");
    let serial = reports(&demo, "form-signed.pdf")[0]["serial"].clone();
    std::thread::sleep(std::time::Duration::from_millis(1100));
    demo.run(&format!("muhar ca revoke {}", serial.as_str().unwrap()))
        .ok();

    assert_eq!(
        reports(&demo, "plain-signed.pdf --online")[0]["verdict"],
        "valid"
    );
    let revoked = &reports(&demo, "form-signed.pdf --online")[0];
    assert!(
        revoked["verdict"] == "invalid" && revoked["revoked"] == true,
        "{revoked:#}"
    );
    demo.run(&format!(
        "muhar pdf extend form-signed.pdf --out out.pdf {CONFIG}"
    ))
    .fails_with("was revoked at");

    clock::travel_to(Timestamp::now() + SignedDuration::from_hours(24 * 30));
    assert_eq!(reports(&demo, "form-signed.pdf")[0]["revoked"], Value::Null);
    demo.run(&format!("muhar pdf verify form-signed.pdf {CONFIG}"))
        .fails_with("Give --online");
}

#[test]
fn command_that_stopped_after_writing_knows_its_extended_file() {
    let demo = Demo::ttp();
    furnish(demo.folder.path());
    demo.enrol(&demo.users[0], "");
    let mut round = Round::start(&demo, "plain.pdf --long-term");
    demo.run("cp -r plain-signed.pdf.pending kept").ok();
    round.approve(&demo, "demo1", "");
    round.end().ok();

    let again = || {
        demo.run("cp -rT kept plain-signed.pdf.pending").ok();
        demo.run("muhar asp sign plain.pdf --long-term")
    };
    again().ok();
    demo.run("cp signed.pdf plain-signed.pdf").ok();
    again().fails_with("has appeared meanwhile");
}
