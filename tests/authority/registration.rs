//! The CA service as a registration authority, in front of OpenSSL's mock server.

use muhar_protocol::CertificateId;
use muhar_protocol::api::{Code, GenerateCertificate, WithdrawCertificate};
use serde_json::json;

use super::mock_ca::{Fault, MockCa};
use super::{sign_all, spread_chain, without_root};
use crate::harness::asp::LEASE;
use crate::harness::postgres::Postgres;
use crate::harness::{Asp, Demo, Hostile, PIN, assert_holds, eventually};
use crate::lifecycle::catching_up::catch_up;
use crate::lifecycle::{assert_logs_verify, sign};
use crate::long_term::replace_tsa;

const ISSUED: [&str; 2] = ["lasting cr", "lasting certConf"];

const SQLITE: &str = "file = \"ca/ca.db\"";

fn in_front_of(ca: &MockCa, users: u8, database: &str) -> Demo {
    let (files, url) = (&ca.hierarchy.files, ca.hierarchy.files.url());
    let chain = files.save(files.read("root.pem") + &files.read("licensed.pem"));
    let table = format!(
        "[cmp]\nurl = '{url}/cmp/lasting'\none_time_url = '{url}/cmp/once'\nca_chain = '{chain}'\n\n[trust]"
    );
    let demo = without_root(
        Demo::start(&format!("--hosting ttp --users {users}")),
        |settings| {
            settings
                .replace("[trust]", &table)
                .replace(SQLITE, database)
                .replace("[authority]", "[authority]\npreset = 'india'")
        },
    );
    let answer = files.certify(
        &demo.run("muhar ca csr --key registration").bytes(),
        "licensed",
        "user",
    );
    let words = format!("certify --key registration {answer} {chain}");
    demo.carry_out("ca", &words, &[1, 2]).ok();
    demo.wait_for_revision("ca", "2");
    demo.write("ra.pem", demo.run("muhar ca chain --key registration").ok());
    demo.edit("ceremony.toml", "[sam]", "[sam]\nra_certificate = 'ra.pem'");
    spread_chain(&demo);
    replace_tsa(&demo, "");
    demo
}

fn wait_until_all_is_told(demo: &Demo) {
    let untold = "SELECT count(*) FROM certificates WHERE tell_at > 0";
    eventually("the other CA's answers", || {
        (demo.sql("ca", untold) == "0").then_some(())
    });
}

/// Gives the open requests, once a lost one has been repeated and its certificate revoked.
fn wait_for_doubt(demo: &Demo) -> String {
    eventually("the doubt", || {
        Some(demo.run("muhar ca requests").ok()).filter(|all| all.contains("which is revoked"))
    })
}

#[test]
fn ra_has_the_other_ca_issue_hold_and_revoke() {
    let ca = MockCa::new();
    let demo = in_front_of(&ca, 4, SQLITE);
    let (kms, user) = (Hostile::new(&demo), &demo.users[0]);
    assert!(
        !demo
            .pkcs11_tool("ca", "--list-objects")
            .ok()
            .contains("issuing")
    );
    demo.run("muhar ca backup --out ca.backup").ok();
    demo.enrol(user, "--days 365");
    ca.hears(&ISSUED);
    let certificate = sign_all(&demo, user).certificate();
    assert_eq!(certificate.issuer_common_name(), "Example_Licensed_CA_2027");
    assert_eq!(
        certificate
            .not_after()
            .duration_since(certificate.not_before())
            .as_hours()
            / 24,
        365
    );
    assert_holds(
        &super::text(&demo, &certificate),
        "Policy: 2.16.356.100.2.4.2",
    );

    let once = crate::ekyc::one_time::asp(&demo, "ECDSA").begin(&[LEASE]);
    demo.approve_once(&demo.users[1], &once, "").ok();
    ca.hears(&["once cr", "once certConf"]);

    // I3 holds here as before, and the other CA hears nothing of what fails it.
    let [begun, other] = [2, 3].map(|user| kms.begin_enrolment(&demo.users[user]));
    let mixed = GenerateCertificate {
        csr: other.generate.csr.clone(),
        ..begun.generate.clone()
    };
    assert_eq!(
        kms.refusal(begun.ceremony, mixed),
        Some(Code::BadAttestation)
    );
    let certificate_id = CertificateId::of(&kms.certify(&begun));
    assert_eq!(
        kms.refusal(begun.ceremony, begun.generate),
        Some(Code::BadAttestation)
    );
    ca.hears(&ISSUED);
    kms.call(begun.ceremony, WithdrawCertificate { certificate_id })
        .unwrap();
    ca.hears(&["lasting rr 6"]);

    let id = CertificateId::of(certificate.der());
    for (verb, heard) in [("suspend", "lasting rr 6"), ("resume", "lasting rr 8")] {
        demo.carry_out("sam", &format!("{verb} demo1 {id}"), &[1])
            .ok();
        ca.hears(&[heard]);
    }
    sign(&demo, user, PIN);
    wait_until_all_is_told(&demo);

    // A restored RA knows only the serial number, and says again what it cannot know was said.
    let (demo, told) = catch_up(demo, "ca");
    assert!(!told.contains("NOT"), "{told}");
    ca.hears(&["lasting rr 6"]);
    ca.state().fault = Some(Fault::LostRevocation);
    demo.run(&format!(
        "muhar ca revoke {} --reason key-compromise",
        hex::encode(certificate.serial())
    ))
    .ok();
    ca.hears(&["lasting rr 1"; 2]);
    eventually("the key's end", || {
        (demo.sql("sam", "SELECT count(*) FROM keys") == "0").then_some(())
    });
    wait_until_all_is_told(&demo);
    assert!(!demo.run("muhar ca doctor").ok().contains("WARN"));
    assert_logs_verify(&demo);
}

#[test]
fn refusal_wrong_certificate_or_lost_answer_leaves_nothing_in_force_unknown() {
    let ca = MockCa::new();
    let demo = in_front_of(&ca, 8, SQLITE);
    let mut users = demo.users.iter();
    let mut fails = |fault, to_signer: &str, to_operator: &str| {
        ca.state().fault = fault;
        let user = users.next().unwrap();
        let secrets = json!({ "kyc_pin": user.kyc_pin, "otp": user.code(), "pin": PIN });
        demo.try_enrol(user, "", secrets).fails_with(to_signer);
        assert_holds(&demo.read("run/ca.log"), to_operator);
    };
    let open = || demo.run("muhar ca requests").ok();
    let rejected = ["lasting cr", "lasting certConf", "lasting rr 5"];

    let refusing = Fault::Options("-pkistatus 2 -failure 19 -statusstring Not_for_you");
    fails(
        Some(refusing),
        "\"Not_for_you\" (badCertTemplate)",
        "would not issue",
    );
    ca.hears(&ISSUED[..1]);
    fails(
        Some(Fault::AnotherKey),
        "unavailable",
        "it is for another key",
    );
    ca.hears(&ISSUED);
    assert_eq!(demo.sql("ca", "SELECT count(*) FROM certificates"), "0");
    fails(
        Some(Fault::AnotherSubject),
        "unavailable",
        "it is for another subject",
    );
    ca.hears(&rejected);
    fails(
        Some(Fault::LostConfirmation),
        "unavailable",
        "could not be confirmed",
    );
    ca.hears(&rejected);

    let url = format!("{}/cmp/lasting", ca.hierarchy.files.url());
    let closed = tokio::net::TcpSocket::new_v4().unwrap();
    closed.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let nowhere = format!("http://{}/", closed.local_addr().unwrap());
    wait_until_all_is_told(&demo);
    demo.edit("ca.toml", &url, &nowhere);
    demo.crash("ca");
    fails(None, "unavailable", "cannot reach the CMP server");
    demo.edit("ca.toml", &nowhere, &url);
    demo.crash("ca");
    assert_eq!(open(), "");

    fails(
        Some(Fault::LostAnswer),
        "unavailable",
        "no answer from the CMP server",
    );
    ca.hears(&[
        "lasting cr",
        "lasting cr",
        "lasting certConf",
        "lasting rr 5",
    ]);
    let listed = wait_for_doubt(&demo);
    assert_holds(&listed, "CN=Demo User 6");
    wait_until_all_is_told(&demo);
    assert_holds(
        &demo.run("muhar ca doctor").ok(),
        "WARN   requests that may have left",
    );
    demo.run(&format!("muhar ca requests --settled {}", &listed[..32]))
        .ok();
    assert_eq!(open(), "");

    fails(
        Some(Fault::Options("-send_unprotected")),
        "unavailable",
        "is not signed with a key",
    );
    assert_holds(&open(), "still awaited");
    assert_eq!(
        demo.sql("ca", "SELECT DISTINCT status, told FROM certificates"),
        "revoked|revoked"
    );
    let user = users.next().unwrap();
    demo.enrol(user, "");
    let asp = Asp::new(&demo);
    demo.approve(user, &asp.begin(&[LEASE]), "", PIN).ok();
    assert_logs_verify(&demo);
}

#[test]
fn ra_on_postgresql_repeats_a_lost_request_and_passes_on_a_revocation() {
    let (ca, postgres) = (MockCa::new(), Postgres::start());
    let demo = in_front_of(&ca, 2, &format!("url = '{}'", postgres.url()));
    let wait_until = |expected: &str| {
        let query = "SELECT status, told FROM muhar_ca.certificates ORDER BY account";
        eventually("the other CA's answers", || {
            (postgres.sql(query) == expected).then_some(())
        });
    };

    ca.state().fault = Some(Fault::LostAnswer);
    let user = &demo.users[0];
    let secrets = json!({ "kyc_pin": user.kyc_pin, "otp": user.code(), "pin": PIN });
    demo.try_enrol(user, "", secrets).fails_with("unavailable");
    ca.hears(&[
        "lasting cr",
        "lasting cr",
        "lasting certConf",
        "lasting rr 5",
    ]);
    wait_until("revoked|revoked");
    let listed = wait_for_doubt(&demo);
    demo.run(&format!("muhar ca requests --settled {}", &listed[..32]))
        .ok();

    demo.enrol(&demo.users[1], "");
    ca.hears(&ISSUED);
    let serial = hex::encode(sign_all(&demo, &demo.users[1]).certificate().serial());
    demo.run(&format!("muhar ca revoke {serial} --reason superseded"))
        .ok();
    ca.hears(&["lasting rr 4"]);
    wait_until("revoked|revoked\nrevoked|revoked");
    assert!(!demo.run("muhar ca doctor").ok().contains("WARN"));
}
