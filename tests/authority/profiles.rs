//! What goes into each kind of certificate.

use muhar_pki::Certificate;
use muhar_protocol::api::{Code, GenerateCertificate};
use serde_json::json;

use super::{lint, text};
use crate::harness::asp::{LEASE, hash};
use crate::harness::{Asp, Demo, Hostile, PIN, User, assert_holds};
use crate::lifecycle::sign;

fn with_profiles(demo: &Demo, authority: &str, tables: &str) -> String {
    demo.read("ca.toml")
        .replace("[authority]", &format!("[authority]\n{authority}"))
        + tables
}

#[test]
fn indias_preset_gives_each_kind_its_own_fields_and_the_signer_chooses_the_validity() {
    let demo = Demo::ttp().reopen(|demo| {
        let tables = "[profiles.one_time]\npolicies = [{ oid = '1.2.3.4', notice = 'एक बार', cps = 'https://once.example' }]
            [profiles.timestamping]\nsubject = ['C', 'O', 'L=Sample, Nagar', 'CN=Stamps']";
        demo.write("ca.toml", with_profiles(demo, "preset = 'india'\ncps = 'https://ca.example/cps'", tables));
        demo.forget_ceremony("ca");
        demo.lose_token("ca", "ca.toml");
        demo.run("muhar ca ceremony").ok();
        demo.write("ca-chain.pem", demo.run("muhar ca chain").ok());
        demo.carry_out("sam", "amend", &[1, 2]).ok();
    });
    let account = "[[account]]\nusername = 'mailed'\nname = 'A'\nmobile = '0000012345'\nemail = 'a@holder.example'\naddress = 'B'\nstate = 'C'\npostal_code = '110001'\nkyc_type = 'D'";
    let user: User =
        serde_json::from_slice(&demo.run_with("muhar kyc add -", account).bytes()).unwrap();
    for days in [364, 1096] {
        let secrets = json!({ "kyc_pin": user.kyc_pin, "otp": "000000", "pin": PIN });
        demo.try_enrol(&user, &format!("--days {days}"), secrets)
            .fails_with("from 365 to 1095 days");
    }
    assert!(demo.audit("kyc", "account_authenticated").is_empty());
    demo.enrol(&user, "--days 1095");
    let lasting = sign(&demo, &user, PIN).certificate();
    let mut asp = Asp::new(&demo);
    asp.one_time = Some("ECDSA");
    let txn = asp.begin(&[LEASE]);
    demo.approve_once(&user, &txn, "").ok();
    let once = asp.status(&txn).certificate();
    let [issuing, tsa] = ["issuing", "tsa"]
        .map(|name| Certificate::read(&demo.path(&format!("ca/{name}.pem"))).unwrap());

    let phone = format!("telephoneNumber = {}", hash("0000012345"));
    for (certificate, present, absent) in [
        (
            &lasting,
            vec![
                &*phone,
                "email:a@holder.example",
                "Policy: 2.16.356.100.2.4.2",
                "CPS: https://ca.example/cps",
                "Explicit Text: eKYC",
            ],
            "title",
        ),
        (
            &once,
            vec![
                &*phone,
                "Policy: 1.2.3.4",
                "CPS: https://once.example",
                "Explicit Text: एक बार",
            ],
            "email:",
        ),
        (
            &tsa,
            vec![
                "L = \"Sample, Nagar\", CN = Stamps",
                "Policy: 2.16.356.100.2\n",
            ],
            "100.2.4",
        ),
        (
            &issuing,
            vec![
                "OU = Certifying Authority",
                "Policy: 1.2.3.4",
                "Policy: 2.16.356.100.2.4.2",
            ],
            "Digital Signature",
        ),
    ] {
        let shown = text(&demo, certificate).replace(' ', "");
        present
            .iter()
            .for_each(|part| assert_holds(&shown, &part.replace(' ', "")));
        assert!(!shown.contains(&absent.replace(' ', "")), "{shown}");
        lint(&demo, "pkix_cert", &demo.file(certificate.to_pem()));
    }
    let minutes =
        [&lasting, &once].map(|it| it.not_after().duration_since(it.not_before()).as_mins());
    assert_eq!(minutes, [1095 * 24 * 60 + 5, 30]);
    let file = demo.file(lasting.to_pem());
    demo.run(&format!(
        "openssl verify -explicit_policy -policy 2.16.356.100.2.4.2 -CAfile ca-chain.pem {file}"
    ))
    .ok();

    let kms = Hostile::new(&demo);
    let begun = kms.begin_enrolment(&demo.users[0]);
    let longer = GenerateCertificate {
        validity_days: Some(1096),
        ..begun.generate
    };
    assert_eq!(kms.refusal(begun.ceremony, longer), Some(Code::NotApproved));
}

#[test]
fn wrong_profile_is_named_with_its_cause() {
    let demo = Demo::ttp();
    let long = format!(
        "[profiles.ocsp]\npolicies = [{{ oid = '1.2.3', notice = '{}' }}]",
        "x".repeat(201)
    );
    for (authority, tables, cause) in [
        ("preset = 'nepal'", "", "expected `india`"),
        (
            "preset = 'india'\nvalidity_days = 2000",
            "",
            "they are 2000, 365 and 1095",
        ),
        ("cps = 'ca.example'", "", "a URL is like"),
        (
            "",
            "[profiles.lasting]\nsubject = ['C', 'CN=Anyone']",
            "the holder's name",
        ),
        (
            "",
            "[profiles.lasting]\nsubject = ['CN', 'aadhaar']",
            "is one of C, O,",
        ),
        (
            "",
            "[profiles.lasting]\nsubject = ['CN', 'C=India']",
            "C needs 2 to 2",
        ),
        (
            "",
            "[profiles.ocsp]\nsubject = ['CN', 'ST']",
            "ST needs a value",
        ),
        ("", "[profiles.ocsp]\ndays = 91", "from 1 to 90"),
        ("", "[profiles.one_time]\ndays = 1", "takes no `days`"),
        (
            "",
            "[profiles.one_time]\npolicies = ['1.2.3', '1.2.3']",
            "there twice",
        ),
        (
            "",
            "[profiles.one_time]\npolicies = [{ oid = '1.2.3', url = 'x' }]",
            "unknown field `url`",
        ),
        ("", &long, "1 to 200 characters"),
    ] {
        let file = demo.file(with_profiles(&demo, authority, tables));
        demo.run(&format!("muhar ca chain --config {file}"))
            .fails_with(cause);
    }
    let file = demo.variant("ca.toml", "root_certificate = \"ca/root.pem\"", "");
    demo.run(&format!("muhar ca chain --config {file}"))
        .fails_with("none of them for any other");
}
