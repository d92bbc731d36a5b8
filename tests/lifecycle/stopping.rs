//! I10 at the SAM: suspensions and revocations, against later orders, old rows and new keys.

use muhar_protocol::api::Code;

use crate::audit::{export, verdict};
use crate::harness::hostile::Key;
use crate::harness::{Demo, Hostile, PIN, assert_holds, eventually};

fn words(verb: &str, key: &Key) -> String {
    format!("{verb} {} {}", key.username, key.certificate_id)
}

#[test]
fn i10_revoked_key_whose_row_is_put_back_stays_revoked_and_the_audit_finds_any_use() {
    let demo = Demo::ttp();
    let kms = Hostile::new(&demo);
    let key = kms.enrol(&demo.users[0]);
    demo.carry_out("sam", &words("suspend", &key), &[1]).ok();
    let resume = demo.order("sam", &words("resume", &key), &[1]);
    demo.sql("sam", "CREATE TABLE kept AS SELECT * FROM keys");

    demo.without("ca", || {
        demo.carry_out("sam", &words("revoke", &key), &[1]).ok();
        demo.sql("sam", "INSERT INTO keys SELECT * FROM kept");
        demo.crash("sam");
        demo.run(&format!("muhar-sam apply {resume}"))
            .fails_with("no such key");
        assert_eq!(kms.sign(&key, PIN), Err(Code::UnknownKey));
    });
    eventually("the revocation", || {
        demo.audit("ca", "certificate_revoked").pop()
    });
    assert_holds(&verdict(&demo, &export(&demo, "sam")), "Verified");

    // Whoever can put the row back can delete the notice too.
    demo.sql("sam", "DELETE FROM notices");
    demo.run(&format!("muhar-sam apply {resume}")).ok();
    assert_eq!(kms.sign(&key, PIN), Ok(()));
    let found = verdict(&demo, &export(&demo, "sam"));
    assert_holds(&found, "after it was destroyed");
    assert_holds(&found, "FAILED");
}

#[test]
fn resume_order_ends_only_the_suspension_that_it_was_drafted_for() {
    let demo = Demo::ttp();
    let kms = Hostile::new(&demo);
    let key = kms.enrol(&demo.users[0]);
    demo.run(&format!("muhar-sam order {}", words("resume", &key)))
        .fails_with("not suspended");
    demo.carry_out("sam", &words("suspend", &key), &[1]).ok();
    let kept = demo.order("sam", &words("resume", &key), &[1]);
    demo.carry_out("sam", &words("resume", &key), &[2]).ok();
    demo.carry_out("sam", &words("suspend", &key), &[2]).ok();

    demo.run(&format!("muhar-sam apply {kept}"))
        .fails_with("not under the suspension");
    assert_eq!(kms.sign(&key, PIN), Err(Code::Suspended));
}
