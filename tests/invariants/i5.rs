use muhar_protocol::api::Code;

use crate::harness::hostile::Key;
use crate::harness::{Demo, Hostile, PIN, WRONG_PIN};

#[test]
pub(super) fn i5_rows_cannot_be_swapped_or_edited() {
    let demo = Demo::ttp();
    let kms = Hostile::new(&demo);
    let (victim, thief) = (kms.enrol(&demo.users[0]), kms.enrol(&demo.users[1]));
    demo.sql("sam", "CREATE TABLE original AS SELECT * FROM keys");
    let restore = || {
        demo.sql(
            "sam",
            "DELETE FROM keys; INSERT INTO keys SELECT * FROM original",
        )
    };
    let verdict_after = |statements: &str, key: &Key| {
        demo.sql("sam", statements);
        let verdict = kms.authenticate(key, PIN).err();
        restore();
        verdict
    };

    let victims = |column| format!("(SELECT {column} FROM original WHERE account = 'demo1')");
    let set = |columns: String| {
        format!("DELETE FROM keys WHERE account = 'demo1'; UPDATE keys SET {columns}")
    };
    let record = demo.sql(
        "sam",
        "SELECT hex(record) FROM keys WHERE account = 'demo2'",
    );
    let flipped = format!(
        "{}{}{}",
        &record[..99],
        if &record[99..100] == "0" { 1 } else { 0 },
        &record[100..]
    );
    for columns in [
        format!("record = {}", victims("record")),
        format!(
            "record = {}, key_id = {}",
            victims("record"),
            victims("key_id")
        ),
        format!("key_id = {}", victims("key_id")),
        format!("record = x'{flipped}'"),
        "record = substr(record, 1, 20)".into(),
        "revision = 7".into(),
    ] {
        assert_eq!(verdict_after(&set(columns), &thief), Some(Code::Tampered));
    }
    let stolen = Key {
        username: thief.username.clone(),
        certificate: victim.certificate.clone(),
        ..victim
    };
    assert_eq!(
        verdict_after("UPDATE keys SET account = 'demo2'", &stolen),
        Some(Code::Tampered)
    );
    assert_eq!(
        verdict_after(
            &set(format!("certificate_id = {}", victims("certificate_id"))),
            &stolen
        ),
        Some(Code::Tampered)
    );

    // The untouched row still works. An older copy of it, with fewer failures, does not.
    assert_eq!(
        kms.authenticate(&victim, WRONG_PIN).err(),
        Some(Code::WrongPin)
    );
    restore();
    assert_eq!(kms.authenticate(&victim, PIN).err(), Some(Code::Tampered));
    assert_eq!(
        demo.audit("sam", "pin_checked")
            .iter()
            .filter(|entry| entry["outcome"] == "tampered")
            .count(),
        9
    );
}
