//! `muhar kyc import`.

use serde_json::json;

use super::people::{KYC_PIN, sms_code};
use crate::harness::{Demo, PIN, assert_holds};

const SOUND: &str = "\u{feff}User Name;Name;Mobile;Address;State;PIN code;KYC type;DOB;Remarks\r
Sample.One;नमूना एक;'+91 00000 40001;\"1 Example Street;\r\nSample Nagar\";Delhi;110 001;in person;31/12/1990;x\r
\r
sample.two;=Sample Two;\"=\"\"0000040002\"\"\";2 Example Street;Delhi;1,10,001;in person;;\r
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
fn stray_quote_or_ruined_cell_is_named_and_reaches_no_account() {
    let demo = Demo::ttp();
    let import = |rows: &[(&str, &str)]| {
        let lines = rows.iter().zip(10..).map(|((cells, _), number)| {
            format!("sample{number},00000400{number},110001,seen,{cells}\n")
        });
        let header = "username,mobile,postal_code,kyc_type,name,state,address,gender,remarks\n";
        let sheet = lines.fold(header.to_owned(), |all, line| all + &line);
        let ran = demo.run_with("muhar kyc import -", sheet);
        let report = String::from_utf8(ran.stdout).unwrap();
        let faults = rows.iter().zip(2..).filter(|(row, _)| !row.1.is_empty());
        for ((_, fault), number) in faults.clone() {
            assert_holds(&report, &format!("Row {number}: {fault}"));
        }
        assert_eq!(report.matches("Row ").count(), faults.count(), "{report}");
        ran.succeeded
    };
    let (sound, quote) = (("A,B,C", ""), "a cell opens a quote");
    for rows in [
        &[sound, ("A,B,C,,\"call first", quote), sound][..],
        &[("A,B,\"1 Street", quote), ("A,B,\"2, Street\"", "")],
        &[("A,B,C,,\"", quote), sound, ("A,B,C,,\"", "")],
        &[
            ("#N/A,B,C", "`name`: This is a spreadsheet's error"),
            ("A,#REF!,C", "`state`: This is a spreadsheet's error"),
            ("A,B,#DIV/0!", "`address`: This is a spreadsheet's error"),
            ("A,B,C,########", "`gender`: This is a spreadsheet's error"),
            ("Err:502,B,C", "`name`: This is a spreadsheet's error"),
            ("=B2&C2,B,C", "`name`: this is a formula"),
            ("A\u{1b}[0m,B,C", "`name`: it holds the invisible character"),
            ("A,0,C", "`state`: \"0\" is not a value"),
            ("NULL,B,C", "`name`: \"NULL\" stands for no value"),
            ("RenÃ©e,B,C", "`name`: letters were lost or garbled"),
            ("A,B,12 ????", "`address`: letters were lost or garbled"),
            ("A\",B,C", "`name`: it has a stray quote"),
        ],
    ] {
        assert!(!import(rows));
    }
    let listed = "[[account]]\nusername = 'listed'\nname = '#NAME?'\nmobile = '0000040001'\naddress = 'B'\nstate = 'C'\npostal_code = '110001'\nkyc_type = 'D'";
    demo.run_with("muhar kyc add -", listed)
        .fails_with("a spreadsheet's error");
    assert_eq!(demo.sql("kyc", "SELECT count(*) FROM accounts"), "3");

    assert!(import(&[
        ("Renée Null,B,#12/A,N/A,#N/A", ""),
        ("Nan, \"B\" ,\"#4, a, b, c, d,\ne, f, g, h, i, j, k\"", ""),
        ("A,B,By the 6\" pipe", ""),
    ]));
    assert_eq!(demo.sql("kyc", "SELECT count(*) FROM accounts"), "6");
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
