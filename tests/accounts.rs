//! The KYC service: its operator's commands, its one-time codes and its limits.

use jiff::Timestamp;
use muhar_protocol::Purpose::{Enrol, Sign};
use muhar_protocol::api::Code::NotAuthenticated;

use crate::harness::{Demo, Hostile, User, assert_holds};

const ACCOUNT: &str = r#"[[account]]
username = "Sample.Holder"
name = "नमूना & <Sons>, \"Ltd\""
mobile = "+91 00000-12345"
address = """1 Example Street
Sample Nagar"""
state = "Delhi"
postal_code = "110 001"
kyc_type = "in person"
"#;

#[test]
fn added_account_gets_a_signed_ekycresp_and_its_name_stays_text() {
    let demo = Demo::ttp();
    let as_notepad_saves_it = format!("\u{feff}{}", ACCOUNT.replace('\n', "\r\n"));
    let file = demo.file(
        as_notepad_saves_it
            .encode_utf16()
            .flat_map(u16::to_le_bytes)
            .collect::<Vec<_>>(),
    );
    let user: User =
        serde_json::from_str(&demo.run(&format!("muhar kyc add {file}")).ok()).unwrap();
    let kms = Hostile::new(&demo);

    let xml = kms.login(&user, Enrol).kyc_response.unwrap();
    demo.run(&format!(
        "xmlsec1 --verify --pubkey-pem kyc/identity.pem {}",
        demo.file(&xml)
    ))
    .ok();
    for part in [
        r#"signerid="sample.holder""#,
        r#"mobile="0000012345""#,
        "1 Example Street Sample Nagar",
    ] {
        assert_holds(&xml, part);
    }
    assert_eq!(
        kms.enrol(&user).certificate.common_name(),
        "नमूना & <Sons>, \"Ltd\""
    );
}

#[test]
fn faulty_file_names_the_fault_and_adds_nobody() {
    let demo = Demo::ttp();
    let second = ACCOUNT
        .replace("Sample.Holder", "second")
        .replace("12345", "54321");
    for (faulty, complaint) in [
        (
            second.replace("+91 00000-54321", "12345"),
            "account second: `mobile`",
        ),
        (
            second.replace("state", "province"),
            "line 16, key `province`",
        ),
        (second.replace("second", "demo1"), "demo1 exists"),
        (ACCOUNT.into(), "`username` is there twice"),
        (second.replace("54321", "12345"), "`mobile` is there twice"),
        (
            second.replace("54321", "00002"),
            "`mobile` belongs to the account demo2",
        ),
    ] {
        demo.run(&format!(
            "muhar kyc add {}",
            demo.file(format!("{ACCOUNT}{faulty}"))
        ))
        .fails_with(complaint);
    }
    assert_eq!(demo.sql("kyc", "SELECT count(*) FROM accounts"), "3");
}

#[test]
fn code_works_once_even_at_once_or_after_a_crash() {
    let demo = Demo::ttp();
    let (kms, user) = (Hostile::new(&demo), &demo.users[0]);
    let code = user.code();
    let works = |pin: &str| kms.try_login(&user.username, Enrol, pin, &code).is_ok();
    assert!(!works("a wrong PIN") && !works(""));
    let outcomes = std::thread::scope(|scope| {
        [(); 4]
            .map(|()| scope.spawn(|| works(&user.kyc_pin)))
            .map(|racer| racer.join().unwrap())
    });
    assert_eq!(outcomes.iter().filter(|&&worked| worked).count(), 1);
    demo.crash("kyc");
    assert_eq!(
        kms.try_login(&user.username, Sign, "", &code).err(),
        Some(NotAuthenticated)
    );

    let now = Timestamp::now().as_second() as u64;
    for second in [now - 60, now + 120] {
        assert_eq!(
            kms.try_login(&user.username, Sign, "", &user.code_at(second))
                .err(),
            Some(NotAuthenticated)
        );
    }
}

#[test]
fn five_failures_pause_an_account_under_any_spelling_until_it_is_unlocked() {
    let demo = Demo::ttp();
    let (kms, user) = (Hostile::new(&demo), &demo.users[0]);
    let code = user.code();
    for spelling in ["demo1", "DEMO1", " demo1", "Ｄemo1", "demo１", "nobody"] {
        assert_eq!(
            kms.try_login(&spelling.parse().unwrap(), Enrol, "a wrong PIN", &code)
                .err(),
            Some(NotAuthenticated)
        );
    }
    assert_eq!(
        kms.try_login(&user.username, Enrol, &user.kyc_pin, &code)
            .err(),
        Some(NotAuthenticated)
    );
    assert_eq!(demo.audit("kyc", "account_paused").len(), 1);

    demo.run("muhar kyc unlock nobody")
        .fails_with("no account nobody");
    demo.run("muhar kyc unlock demo1").ok();
    assert!(
        kms.try_login(&user.username, Enrol, &user.kyc_pin, &code)
            .is_ok()
    );
}
