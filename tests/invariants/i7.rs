use muhar_protocol::CeremonyId;
use muhar_protocol::api::Code;
use serde_json::json;

use crate::harness::hostile::HASH;
use crate::harness::{Demo, Hostile, PIN, WRONG_PIN};

#[test]
pub(super) fn i7_no_signature_leaves_before_its_audit_entry_is_durable() {
    let demo = Demo::ttp();
    let kms = Hostile::new(&demo);
    let key = kms.enrol(&demo.users[0]);
    let token = kms.authenticate(&key, PIN).unwrap();

    demo.sql("sam", "CREATE TRIGGER full BEFORE INSERT ON audit_entries BEGIN SELECT RAISE(ABORT, 'disk full'); END");
    assert_eq!(
        kms.refusal(CeremonyId::random(), key.perform(token)),
        Some(Code::Unavailable)
    );
    // Nor does a verdict, so the outage gives no free guesses (I6).
    for pin in [WRONG_PIN, PIN] {
        assert_eq!(kms.authenticate(&key, pin).err(), Some(Code::Unavailable));
    }
    demo.sql("sam", "DROP TRIGGER full");
    // A device has made its entry by then, and the host must store that before any other.
    let withheld = usize::from(demo.is_resident());
    let token = kms.authenticate(&key, PIN).unwrap();
    assert_eq!(demo.audit("sam", "signed").len(), withheld);
    kms.call(CeremonyId::random(), key.perform(token)).unwrap();
    demo.crash("sam");
    let [signed] = &demo.audit("sam", "signed")[withheld..] else {
        panic!("there must be exactly one entry");
    };
    assert_eq!(
        signed["documents"],
        json!([{ "id": 1, "hash": HASH, "signature_type": "raw" }])
    );
    let facts = ["outcome", "account", "key_id", "asp", "txn"].map(|name| &signed[name]);
    assert_eq!(
        json!(facts),
        json!(["ok", "demo1", key.key_id, "demo-asp", "txn-1"])
    );
    assert_eq!(
        signed["approval"],
        demo.audit("sam", "pin_checked").last().unwrap()["approval"]
    );
    let gaps = "SELECT max(seq) + 1 - count(*), sum(json_extract(entry, '$.seq') <> seq) FROM audit_entries";
    assert_eq!(demo.sql("sam", gaps), "0|0");
}
