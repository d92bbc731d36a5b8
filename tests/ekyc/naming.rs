//! A `signerid` with no type, which may be a username, a mobile number or a PAN.

use serde_json::json;

use super::access::Esp;
use super::one_time::asp;
use super::people::Person;
use crate::harness::asp::{LEASE, with};
use crate::harness::{Asp, Demo, PIN, Txn, User, assert_holds};

fn begin_for(asp: &Asp<'_>, signer: &str) -> Txn {
    asp.begin_with(&with(&asp.template(&[LEASE]), "signerid", signer))
}

#[test]
fn bare_mobile_number_or_pan_names_its_holder_and_nobody_else() {
    let demo = Demo::ttp();
    let (remote, holder, other) = (Asp::new(&demo), &demo.users[0], &demo.users[1]);
    demo.enrol(holder, "");
    demo.enrol(other, "");
    for signer in ["0000000001", "+91 00000 00001", "00000000001", "DEMOP0001A"] {
        let txn = begin_for(&remote, signer);
        let page = remote.page(&txn);
        assert!(
            page.contains("ends in") && !page.contains("readonly"),
            "{signer}"
        );
        demo.approve(other, &txn, "", PIN)
            .fails_with("another signer");
        demo.approve(holder, &txn, "", PIN).ok();
    }
    assert_holds(&remote.page(&begin_for(&remote, "rahul1990s")), "readonly");

    let txn = begin_for(&asp(&demo, "ECDSA"), "0000000001");
    demo.approve_once(other, &txn, "")
        .fails_with("another signer");
    demo.approve_once(holder, &txn, "").ok();
}

#[test]
fn bare_number_is_listed_as_waiting_and_answers_an_ekyc_request() {
    let demo = Demo::ttp();
    let (user, txn) = (&demo.users[0], begin_for(&Asp::new(&demo), "00000-00001"));
    let secrets = json!({ "kyc_pin": user.kyc_pin, "otp": user.code() });
    let listed = demo.signer("waiting", "demo1", secrets).ok();
    assert_eq!(listed.matches(&txn.txnref).count(), 1, "{listed}");
    let esp = Esp::new(&demo, "0000000001");
    let request = esp.first(&user.kyc_pin, &esp.code("TOTP", &user.code()));
    assert_holds(&esp.send(&request), r#"<kycData name="Demo User 1""#);
}

#[test]
fn username_of_ten_digits_still_signs_but_no_applicant_can_take_one() {
    let demo = Demo::ttp();
    let listed = demo.file(
        "[[account]]\nusername = '0000070707'\nname = 'Sample Clerk'\nmobile = '0000060009'
address = '1 Example Street'\nstate = 'Delhi'\npostal_code = '110001'\nkyc_type = 'PAN KYC'",
    );
    let added = demo.run(&format!("muhar kyc add {listed}")).ok();
    let clerk: User = serde_json::from_str(&added).unwrap();
    let remote = Asp::new(&demo);
    demo.enrol(&clerk, "");
    demo.approve(
        &clerk,
        &begin_for(&remote, "0000070707@Mobile.esp"),
        "",
        PIN,
    )
    .fails_with("another signer");
    demo.approve(&clerk, &begin_for(&remote, "0000070707"), "", PIN)
        .ok();
    demo.approve_once(&clerk, &begin_for(&asp(&demo, "ECDSA"), "0000070707"), "")
        .ok();

    for (name, mobile) in [
        ("0000000001", "0000060001"),
        ("demop0001a", "0000060002"),
        ("000073910428", "0000060003"),
    ] {
        let details = json!({
            "name": "Sample Visitor", "address": "1 Example Street", "state": "Delhi",
            "country": "IN", "postal_code": "110001", "date_of_birth": "1990-12-31", "gender": "F",
        });
        let told = Person::applicant(&demo, name, "foreign", mobile).describe(details, b"");
        assert_holds(&told.unwrap_err(), "must not look like");
    }
}
