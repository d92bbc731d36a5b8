//! Bank eKYC (eSign 3.3, 4.2.2 and 5.4).

use muhar_protocol::api::SubmitBankKyc;
use muhar_protocol::{Blob, CeremonyId, ResCode};
use serde_json::json;

use super::access::Esp;
use super::people::{JPEG, KYC_PIN, Officer, Person, code_after};
use crate::harness::asp::{SIGNATURE, base64, ist, with};
use crate::harness::{Asp, Demo, Hostile, assert_holds};

const MOBILE: &str = "0000060001";

fn template() -> String {
    let (ts, txn, photo, signature) = (
        ist(0),
        ResCode::random(),
        base64(JPEG),
        SIGNATURE.replace("rsa-sha256", "ecdsa-sha256"),
    );
    format!(
        r#"<BankKYC ver="1.0" ts="{ts}" txn="{txn}" bankIfscCode="DEMO0000001" bankName="Demo Bank" accountNumber="000111222"><KYCInfo name="Sample Saver" mobile="{MOBILE}" email="" address="1 Example Street" stateProvince="Delhi" country="IN" postalCode="110001" dateOfBirth="1990-12-31" gender="F" pan="SAMPL0001B" Aadhaar="0003"/><Photo format="JPG">{photo}</Photo>{signature}</BankKYC>"#
    )
}

fn post(asp: &Asp<'_>, xml: String) -> String {
    asp.fetch(asp.request("/ekyc/1.0/bank", "application/xml", xml))
        .2
}

#[test]
fn bank_kyc_gets_each_code_from_401_to_420() {
    let demo = Demo::ttp();
    let asp = Asp::new(&demo);
    let signed = |xml: String| asp.signed_by("test-bank/key.pem", &xml);
    let set = |name: &str, value: &str| signed(with(&template(), name, value));
    let accepted = signed(template());
    assert_holds(&post(&asp, accepted.clone()), r#"status="1""#);
    assert_holds(&post(&asp, set("bankIfscCode", "")), r#"status="1""#);
    let in_order = [
        "<BankKYC".into(),
        asp.signed_by("test-esp/key.pem", &template()),
        set("ver", "2.0"),
        set("txn", ""),
        accepted.clone(),
        set("bankIfscCode", "DEMO1"),
        set("bankName", "Other Bank"),
        signed(template().replace("KYCInfo", "Other")),
        set("name", " "),
        set("mobile", "12345"),
        set("email", "nobody"),
        set("address", ""),
        set("stateProvince", ""),
        set("country", "India"),
        set("postalCode", "1100"),
        set("dateOfBirth", "31-12-1990"),
        set("pan", "SAMPLE"),
        set("Aadhaar", "000000000003"),
        set("format", "GIF"),
        set("format", "PNG"),
    ];
    let others = [
        (set("ts", &ist(-31 * 24 * 60)), 401),
        (accepted.replace("Saver", "Forger"), 402),
        (signed(template().replace("Photo", "Other")), 420),
    ];
    for (xml, code) in in_order.into_iter().zip(401..).chain(others) {
        assert_holds(
            &post(&asp, xml),
            &format!(r#"error="{code}" errorCode="{code}""#),
        );
    }
    assert_eq!(demo.audit("kyc", "bank_kyc_received").len(), 25);
    let long = "t".repeat(65);
    assert_holds(&post(&asp, set("txn", &long)), &long);
    let unanswered = demo.without("kyc", || post(&asp, set("txn", "KYC/1")));
    assert_holds(&unanswered, r#"error="499""#);
    assert_holds(&unanswered, r#"txn="KYC/1""#);
}

#[test]
fn message_that_the_kms_sends_again_in_one_call_is_no_duplicate() {
    let demo = Demo::ttp();
    let (kms, asp, xml) = (Hostile::new(&demo), Asp::new(&demo), template());
    let [same, other] = [xml.clone(), with(&xml, "name", "Sample Other")]
        .map(|xml| asp.signed_by("test-bank/key.pem", &xml));
    let [call, next] = [(); 2].map(|()| CeremonyId::random());
    let is_accepted = |(ceremony, xml): (_, &String)| {
        let xml = Blob(xml.as_bytes().into());
        kms.call(ceremony, SubmitBankKyc { xml })
            .unwrap()
            .is_accepted
    };
    assert_eq!(
        [(call, &same), (call, &same), (call, &other), (next, &same)].map(is_accepted),
        [true, true, false, false]
    );
}

#[test]
fn bank_customer_with_that_phone_gets_an_account_at_once() {
    let demo = Demo::ttp();
    let (asp, person) = (
        Asp::new(&demo),
        Person::applicant(&demo, "saver", "bank", MOBILE),
    );
    let send = |xml: String| {
        assert_holds(
            &post(&asp, asp.signed_by("test-bank/key.pem", &xml)),
            r#"status="1""#,
        )
    };
    assert_holds(
        &person.describe(json!({}), b"").unwrap_err(),
        "No bank has sent",
    );
    for (pan, advice) in [
        ("", "PAN is needed"),
        ("DEMOP0001A", "Another personal account has this PAN"),
    ] {
        send(with(&template(), "pan", pan));
        assert_holds(&person.describe(json!({}), b"").unwrap_err(), advice);
    }
    send(template());
    assert_holds(
        &Person::applicant(&demo, "other", "bank", "0000060002")
            .describe(json!({}), b"")
            .unwrap_err(),
        "No bank has sent",
    );
    assert_eq!(
        person.submit(person.describe(json!({ "name": "Someone Else" }), b"")),
        "approved"
    );

    let esp = Esp::new(&demo, "SAMPL0001B@PAN.esp");
    let code = code_after(&demo, MOBILE, || esp.send(&esp.first(KYC_PIN, "")));
    let answer = esp.send(&esp.code("SMSOTP", &code));
    for part in [
        "Sample Saver",
        r#"eKYCtype="BANK""#,
        r#"accountNumber="000111222""#,
        &format!("<Photo>{}<", base64(JPEG)),
    ] {
        assert_holds(&answer, part);
    }
}

#[test]
fn bank_cannot_change_whose_an_account_is_without_an_officer() {
    let demo = Demo::ttp();
    let (asp, person) = (Asp::new(&demo), Person::new(&demo, "demo1"));
    post(&asp, asp.signed_by("test-bank/key.pem", &template()));
    person.confirm(json!({ "kind": "bank", "mobile": MOBILE, "change": Person::holder(&demo, &demo.users[0]).secret }));
    assert_eq!(person.submit(person.describe(json!({}), b"")), "waiting");
    assert_holds(&Officer::on_duty(&demo).page(&person.path()), "same person");
}

#[test]
fn sha_1_is_allowed_bank_by_bank_and_each_402_names_its_cause() {
    let demo = Demo::ttp();
    let asp = Asp::new(&demo);
    let mut banks = String::new();
    for (name, days, option) in [
        ("Old", 1, "allow_sha1 = true"),
        ("New", 1, ""),
        ("Gone", -1, ""),
    ] {
        demo.run(&format!("openssl req -newkey rsa:2048 -noenc -subj /CN={name} -keyout {name}.key -out {name}.csr")).ok();
        demo.run(&format!(
            "openssl x509 -req -in {name}.csr -key {name}.key -days {days} -out {name}.pem"
        ))
        .ok();
        banks += &format!(
            "[[opening.bank]]\nname = '{name}'\ncertificates = ['{name}.pem']\n{option}\n"
        );
    }
    demo.edit(
        "kyc.toml",
        "[[opening.bank]]",
        &(banks + "[[opening.bank]]"),
    );
    demo.crash("kyc");
    let from = |bank: &str, method: &str| {
        let xml = with(&template(), "bankName", bank)
            .replace("2001/04/xmldsig-more#ecdsa-sha256", method);
        asp.signed_by(&format!("{bank}.key"), &xml)
    };
    let (sha1, sha256) = (
        "2000/09/xmldsig#rsa-sha1",
        "2001/04/xmldsig-more#rsa-sha256",
    );
    for xml in [from("Old", sha1), from("Old", sha256), from("New", sha256)] {
        assert_holds(&post(&asp, xml), r#"status="1""#);
    }
    for (xml, cause) in [
        (from("New", sha1), "does not allow SHA-1"),
        (from("Gone", sha256), "valid only from"),
        (
            from("Old", sha1).replace("Saver", "Forger"),
            "changed after it was signed",
        ),
        (
            asp.signed_by("test-esp/key.pem", &template()),
            "no registered bank",
        ),
    ] {
        let answer = post(&asp, xml);
        assert_holds(&answer, r#"error="402""#);
        assert_holds(&answer, cause);
    }
}
