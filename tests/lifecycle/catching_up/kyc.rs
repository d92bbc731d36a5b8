//! A restored KYC service.

use serde_json::json;

use super::{back_up, catch_up};
use crate::ekyc::people::{Officer, Person, news, sms_code, typed};
use crate::harness::{Demo, PIN, assert_holds};
use crate::lifecycle::assert_logs_verify;
use crate::lifecycle::portal::verb;

#[test]
fn i10_restored_kyc_service_keeps_accounts_closed_and_factors_officers_and_old_pins_out() {
    let demo = Demo::ttp();
    let [first, second, third] = [0, 1, 2].map(|user| &demo.users[user]);
    verb(&demo, second, "add-token --out old.token", json!({})).ok();
    verb(&demo, second, "add-key --out old.key", json!({})).ok();
    let old_code = verb(&demo, second, "revocation-code", json!({})).ok();
    let applicant = Person::applicant(&demo, "refused", "foreign", "+447700900123");
    let mut details = typed("Refused Example");
    details["country"] = "GB".into();
    applicant.submit(applicant.describe(details, b""));
    back_up(&demo, "kyc");

    demo.run(&format!("muhar kyc close {}", first.username))
        .ok();
    for words in [
        "remove-factor token",
        "add-key --out new.key",
        "revocation-code",
    ] {
        verb(&demo, second, words, json!({})).ok();
    }
    verb(&demo, third, "change-kyc-pin", json!({ "new_pin": PIN })).ok();
    Officer::on_duty(&demo).reject(&applicant, "The photograph is unclear.");
    demo.run("muhar kyc officer remove demo-officer").ok();
    let newcomer = "[[account]]\nusername = \"newcomer\"\nname = \"Newcomer Example\"\nmobile = \"9000000019\"\naddress = \"1 Example Street\"\nstate = \"Delhi\"\npostal_code = \"110001\"\nkyc_type = \"Example\"\n";
    demo.write("newcomer.toml", newcomer);
    demo.run("muhar kyc add newcomer.toml").ok();
    drop(applicant);

    let (demo, told) = catch_up(demo, "kyc");
    assert_holds(&told, "Application rejected again");
    let [first, second, third] = [0, 1, 2].map(|user| &demo.users[user]);
    for (user, words) in [
        (first, "history"),
        (second, "history --token old.token"),
        (second, "history --key old.key"),
        (third, "factors"),
    ] {
        verb(&demo, user, words, json!({})).fails_with("not accepted");
    }
    demo.signer(
        "revoke --with-code",
        "demo2",
        json!({ "revocation_code": old_code }),
    )
    .fails_with("not accepted");
    verb(&demo, third, "set-kyc-pin", json!({ "new_pin": PIN })).fails_with("not accepted");
    verb(&demo, second, "factors", json!({})).ok();
    assert_eq!(demo.run("muhar kyc officer list").ok(), "");
    assert_eq!(
        demo.sql("kyc", "SELECT count(*) FROM records WHERE list = 'waiting'"),
        "0"
    );

    // The SAM may hold keys under the lost account's name.
    let stranger = Person::applicant(&demo, "newcomer", "foreign", "+447700900124");
    let mut details = typed("Stranger Example");
    details["country"] = "GB".into();
    assert_holds(
        &stranger.describe(details, b"").unwrap_err(),
        "username is taken",
    );
    demo.run("muhar kyc add newcomer.toml").ok();
    assert_logs_verify(&demo);
}

#[test]
fn replaced_number_and_app_get_no_codes_after_a_catch_up_and_the_operator_can_give_new_ones() {
    let demo = Demo::ttp();
    back_up(&demo, "kyc");
    let (holder, change) = (
        Person::holder(&demo, &demo.users[0]),
        Person::new(&demo, "demo1"),
    );
    change.confirm(json!({ "kind": "foreign", "mobile": "0000050022", "change": holder.secret }));
    change.submit(change.describe(typed("Demo User 1"), b""));
    assert_eq!(Officer::on_duty(&demo).approve(&change).0, 303);
    holder
        .manage("remove", json!({ "factor": "totp" }))
        .unwrap();
    drop((holder, change));

    let (mut demo, told) = catch_up(demo, "kyc");
    assert_holds(&told, "Its old number is taken away");
    demo.run("muhar kyc recover demo2")
        .fails_with("has a way to get a code");
    demo.run("muhar kyc recover demo2 --mobile 0000050023")
        .fails_with("has a mobile number");
    demo.run("muhar kyc recover demo1 --mobile 0000000002")
        .fails_with("belongs to the account demo2");
    demo.users[0].totp_secret = demo.run("muhar kyc recover demo1").ok().trim().into();
    assert!(
        !verb(&demo, &demo.users[0], "factors", json!({}))
            .ok()
            .contains("0000000001")
    );
    demo.run("muhar kyc recover demo1 --mobile 0000050022").ok();
    news(&demo, "0000050022", "a new mobile number");
    Person::logged_in(
        &demo,
        "demo1",
        &demo.users[0].kyc_pin,
        &sms_code(&demo, "demo1", "0000050022", "manage"),
    );
}
