//! What the CA's operator revokes: subscribers' certificates, and the CA's own.

use muhar_pki::{Certificate, KeyAlgorithm, PrivateKey};
use muhar_protocol::api::{Code, FollowCaRevocation, GetRevoked};
use muhar_protocol::{CaRevocation, CeremonyId, Reason, Unsigned};
use serde_json::json;

use super::{is_revoked, lint, roll_over, sign_all, text};
use crate::harness::asp::ALL_KINDS;
use crate::harness::demo::with_resident_sam;
use crate::harness::responder::fetch;
use crate::harness::{Asp, Demo, Hostile, PIN, assert_holds, eventually};
use crate::lifecycle::catching_up::catch_up;
use crate::lifecycle::{assert_logs_verify, sign};

fn revoke(demo: &Demo, certificate: &Certificate) {
    let serial = hex::encode(certificate.serial());
    demo.run(&format!("muhar ca revoke {serial} --reason key-compromise"))
        .ok();
}

#[test]
fn operators_revocation_destroys_the_key_and_the_kms_cannot_forge_one() {
    let demo = Demo::ttp();
    let (kms, any) = (Hostile::new(&demo), CeremonyId::random());
    let [first, second, kept] = [0, 1, 2].map(|user| kms.enrol(&demo.users[user]));
    demo.without("kms", || {
        revoke(&demo, &first.certificate);
        let word = kms
            .call(any, GetRevoked { noted: Vec::new() })
            .unwrap()
            .revocations
            .remove(0);
        let forged = Unsigned::new(&CaRevocation {
            certificate_id: kept.certificate_id,
            reason: Reason::Unspecified,
            time: jiff::Timestamp::now(),
        });
        let signature = PrivateKey::generate(KeyAlgorithm::P256)
            .unwrap()
            .sign(&forged.digest());
        let about_kept = |revocation| FollowCaRevocation {
            username: kept.username.clone(),
            revocation,
        };
        assert_eq!(
            kms.refusal(any, about_kept(forged.finish(signature.unwrap()))),
            Some(Code::NotApproved)
        );
        kms.call(any, about_kept(word.revocation)).unwrap();
        assert_eq!(
            [&first, &kept].map(|key| kms.sign(key, PIN)),
            [Ok(()), Ok(())]
        );
    });
    demo.without("sam", || revoke(&demo, &second.certificate));

    eventually("the SAM to hear", || {
        (demo.sql("ca", "SELECT count(*) FROM unnoted") == "0").then_some(())
    });
    assert_eq!(demo.sql("sam", "SELECT account FROM keys"), "demo3");
    assert_eq!(kms.sign(&first, PIN), Err(Code::UnknownKey));
    let destroyed = demo.audit("sam", "key_destroyed");
    assert_eq!(
        [&destroyed[0]["actor"], &destroyed[0]["reason"]],
        ["ca", "key-compromise"]
    );
    assert_logs_verify(&demo);
}

#[test]
fn operators_revocation_reaches_a_resident_sam() {
    with_resident_sam(operators_revocation_destroys_the_key_and_the_kms_cannot_forge_one);
}

#[test]
fn ocsp_answers_come_from_a_short_lived_delegate() {
    let demo = Demo::ttp();
    let url = demo.setting("ca", "authority", "url");
    for (issuer, subject) in [("root", "issuing"), ("issuing", "tsa")] {
        let line = format!(
            "openssl ocsp -no_proxy 127.0.0.1 -url {url}/ocsp -CAfile ca-chain.pem -no_explicit -issuer ca/{issuer}.pem -cert ca/{subject}.pem -resp_text"
        );
        let file = demo.file(demo.run(&line).ok());
        let responder = Certificate::read(&demo.path(&file)).unwrap();
        for part in ["OCSP Signing", "OCSP No Check", "CA:FALSE"] {
            assert_holds(&text(&demo, &responder), part);
        }
        assert_eq!(
            responder
                .not_after()
                .duration_since(responder.not_before())
                .as_hours(),
            30 * 24
        );
        lint(&demo, "pkix_cert", &demo.file(responder.to_pem()));
    }
    assert!(
        !demo
            .run("muhar ca doctor")
            .ok()
            .contains("not in the charter")
    );
}

#[test]
fn i10_revoked_tsa_and_issuing_ca_stop_and_stay_stopped_until_they_have_new_keys() {
    let demo = Demo::ttp();
    let [root, issuing, tsa] = ["root", "issuing", "tsa"]
        .map(|name| Certificate::read(&demo.path(&format!("ca/{name}.pem"))).unwrap());
    demo.enrol(&demo.users[0], "");
    demo.run("muhar ca backup --out ca.backup").ok();
    let stamps = |demo: &Demo| {
        let query = demo.run("openssl ts -query -data kms.toml").bytes();
        let reply = demo.file(fetch(&demo.setting("kms", "timestamp", "url"), &query).1);
        demo.run(&format!("openssl ts -reply -text -in {reply}"))
            .ok()
            .contains("Granted")
    };
    demo.run(&format!("muhar ca revoke {}", hex::encode(root.serial())))
        .fails_with("nothing can revoke a root");
    assert!(stamps(&demo) && !is_revoked(&demo, &tsa));

    revoke(&demo, &tsa);
    assert!(!stamps(&demo) && is_revoked(&demo, &tsa) && !is_revoked(&demo, &issuing));
    let stamped = Asp::new(&demo).begin(&ALL_KINDS);
    demo.approve(&demo.users[0], &stamped, "", PIN)
        .fails_with("unavailable");
    sign(&demo, &demo.users[0], PIN);

    revoke(&demo, &issuing);
    let (demo, _) = catch_up(demo, "ca");
    assert!(!stamps(&demo) && is_revoked(&demo, &tsa) && is_revoked(&demo, &issuing));
    let (holder, newcomer) = (&demo.users[0], &demo.users[1]);
    demo.approve(holder, &Asp::new(&demo).begin(&ALL_KINDS[..1]), "", PIN)
        .fails_with("revoked");
    let secrets = json!({ "kyc_pin": newcomer.kyc_pin, "otp": "000000", "pin": PIN });
    demo.try_enrol(newcomer, "", secrets)
        .fails_with("unavailable");
    let kms = Hostile::new(&demo);
    let begun = kms.begin_enrolment(&demo.users[2]);
    assert_eq!(
        kms.refusal(begun.ceremony, begun.generate),
        Some(Code::Unavailable)
    );
    assert_holds(
        &String::from_utf8_lossy(&demo.run("muhar ca doctor").stdout),
        "is revoked (key-compromise)",
    );

    roll_over(&demo, "rotate --key issuing --key timestamping");
    demo.enrol(newcomer, "");
    sign_all(&demo, newcomer);
    assert_logs_verify(&demo);
}
