//! `muhar kyc import`.

use serde_json::json;

use super::people::{KYC_PIN, sms_code};
use crate::harness::{Demo, PIN, assert_holds};

const SOUND: &str = "\u{feff}User Name;Name;Mobile;Address;State;PIN code;KYC type;DOB;Remarks\r
Sample.One;नमूना एक;'+91 00000 40001;\"1 Example Street;\r\nSample Nagar\";Delhi;110 001;in person;31/12/1990;x\r
\r
sample.two;=Sample Two;\"=\"\"0000040002\"\"\";2 Example Street;Delhi;110001;in person;;\r
;;;;;;;;\r
";

#[test]
fn import_names_each_faulty_row_and_adds_all_or_none() {
    let demo = Demo::ttp();
    let count = || demo.sql("kyc", "SELECT count(*) FROM accounts");
    let faulty = [
        "three;A;4.0003E+09;B;C;110001;D",
        "demo1;A;0000040004;B;C;110001;D",
        "five;A;0000040001;B;C;110001;D",
        "six;A;0000000002;B;C;110001;D",
        "seven;????;0000040007;B;C;110001;D",
        "x;A;0000040008;B;C;110001;D",
        "nine;A;0000040009;B;C;110001;D;12/31/1990",
    ];
    let ran = demo.run(&format!(
        "muhar kyc import {}",
        demo.file(format!("{SOUND}{}", faulty.join("\r\n")))
    ));
    let report = String::from_utf8(ran.stdout.clone()).unwrap();
    ran.fails_with("nothing was imported. Rows with faults: 7; sound rows: 2");
    for line in [
        "\"Remarks\" is not imported",
        "Row 6: `mobile`: the spreadsheet has rounded",
        "Row 7: the account demo1 exists",
        "Row 8: `mobile` is there twice: row 2",
        "Row 9: `mobile` belongs to the account demo2",
        "Row 10: `name`",
        "Row 11: `username`",
        "Row 12: `date_of_birth`",
    ] {
        assert_holds(&report, line);
    }
    demo.run(&format!(
        "muhar kyc import {}",
        demo.file("username,name\na,b")
    ))
    .fails_with("lacks mobile, address");

    let file = demo.file(SOUND);
    assert_holds(
        &demo.run(&format!("muhar kyc import {file} --dry-run")).ok(),
        "Would be imported: 2.",
    );
    assert_eq!(count(), "3");
    assert_holds(
        &demo.run(&format!("muhar kyc import {file}")).ok(),
        "Imported: 2. Already there: 0.",
    );
    assert_holds(
        &demo.run(&format!("muhar kyc import {file}")).ok(),
        "Imported: 0. Already there: 2.",
    );
    assert_eq!(count(), "5");
}

#[test]
fn imported_holder_sets_a_pin_after_a_code_and_only_once() {
    let (demo, name, mobile) = (Demo::ttp(), "sample.one", "0000040001");
    demo.run(&format!("muhar kyc import {}", demo.file(SOUND)))
        .ok();
    let set = |pin: &str, code: &str| {
        demo.signer("set-kyc-pin", name, json!({ "new_pin": pin, "otp": code }))
    };
    set(KYC_PIN, "000000").fails_with("not accepted");
    set(KYC_PIN, &sms_code(&demo, name, mobile, "activate")).ok();
    let renew = |pin| {
        demo.signer(
            "renew",
            name,
            json!({ "kyc_pin": pin, "otp": sms_code(&demo, name, mobile, "enrol"), "pin": PIN }),
        )
    };
    assert_holds(&renew(KYC_PIN).stderr, "नमूना एक");

    let code = sms_code(&demo, name, mobile, "activate");
    set(PIN, &code).fails_with("not accepted");
    demo.run(&format!("muhar kyc clear-pin {name}")).ok();
    set(PIN, &code).ok();
    renew(PIN).ok();
    let code = sms_code(&demo, "sample.two", "0000040002", "enrol");
    demo.signer(
        "renew",
        "sample.two",
        json!({ "kyc_pin": KYC_PIN, "otp": code, "pin": PIN }),
    )
    .fails_with("not accepted");
}

#[test]
fn cleared_pin_is_set_by_sms_and_by_no_factor_that_a_thief_could_have_added() {
    let demo = Demo::ttp();
    let set = |name, code: &str| {
        demo.signer(
            "set-kyc-pin",
            name,
            json!({ "new_pin": KYC_PIN, "otp": code }),
        )
    };
    demo.run("muhar kyc clear-pin demo1").ok();
    set("demo1", &demo.users[0].code()).fails_with("not accepted");
    set("demo1", &sms_code(&demo, "demo1", "0000000001", "activate")).ok();

    // With no gateway, the app that the operator gave out is all that there is.
    super::access::keep_no_tables_but(&demo, "");
    demo.run("muhar kyc clear-pin demo2").ok();
    set("demo2", &demo.users[1].code()).ok();
}
