//! I1 to I9 in the flows of eSign 3.3, with the test as the KMS.

use muhar_pki::KeyAlgorithm;
use muhar_protocol::api::{Code, InitiateEnrolment};
use muhar_protocol::{CeremonyId, CertificateId, DocHash, Intent, Purpose, SignatureType};
use serde_json::json;

use super::people::{JPEG, KYC_PIN, Officer, PDF, Person, code_after, signing_code, typed};
use crate::harness::asp::{LEASE, base64};
use crate::harness::hostile::{HASH, one_time_intent};
use crate::harness::relay::{Tape, record_links};
use crate::harness::tools::{all_bytes, holds_bytes};
use crate::harness::{Demo, Hostile, PIN};

#[test]
fn i2_one_time_grant_signs_the_approved_documents_once_and_nothing_else() {
    let demo = Demo::start("--users 5");
    let (kms, user) = (Hostile::new(&demo), &demo.users[0]);
    let changes: [fn(&mut Intent); 5] = [
        |intent| intent.documents[0].hash = DocHash([1; 32]),
        |intent| intent.documents[0].signature_type = SignatureType::Pkcs7,
        |intent| intent.txn = "txn-2".parse().unwrap(),
        |intent| intent.asp = "other".parse().unwrap(),
        |intent| intent.certificate_id = CertificateId::one_time(KeyAlgorithm::Rsa2048),
    ];
    for (change, user) in changes.into_iter().zip(&demo.users) {
        let mut intent = one_time_intent(user);
        let login = kms.approve_once(user, &intent);
        change(&mut intent);
        assert_eq!(
            kms.make_one_time_key(login, intent).err(),
            Some(Code::NotApproved)
        );
    }

    let intent = one_time_intent(user);
    let key = kms
        .make_one_time_key(kms.approve_once(user, &intent), intent)
        .unwrap();
    let certificate = kms.certify(&key);
    assert_eq!(
        kms.refusal(key.ceremony, key.sign_once(&certificate, DocHash([1; 32]))),
        Some(Code::NotApproved)
    );
    assert_eq!(
        kms.refusal(key.ceremony, key.sign_once(&certificate, HASH)),
        Some(Code::Expired)
    );

    let (user, intent) = (&demo.users[1], one_time_intent(&demo.users[1]));
    let key = kms
        .make_one_time_key(kms.approve_once(user, &intent), intent.clone())
        .unwrap();
    let request = key.sign_once(&kms.certify(&key), HASH);
    assert_eq!(
        [(); 2].map(|()| kms.refusal(key.ceremony, request.clone())),
        [None, Some(Code::Expired)]
    );
    assert_eq!(
        kms.make_one_time_key(key.login, intent).err(),
        Some(Code::BadGrant)
    );
    assert_eq!(
        demo.audit("sam", "signed")
            .iter()
            .filter(|entry| entry["outcome"] == "ok")
            .count(),
        1
    );
}

#[test]
fn i3_one_time_and_lasting_keys_cannot_pass_for_each_other() {
    let demo = Demo::start("--hosting ca");
    let (kms, [first, second, third]) = (Hostile::new(&demo), &demo.users[..]) else {
        panic!()
    };
    let intent = one_time_intent(first);
    let login = kms.approve_once(first, &intent);
    assert_eq!(
        kms.initiate(CeremonyId::random(), first, &login.grant)
            .err(),
        Some(Code::BadGrant)
    );
    let rsa = InitiateEnrolment {
        username: first.username.clone(),
        grant: login.grant,
        algorithm: KeyAlgorithm::Rsa2048,
        intent: Some(intent.clone()),
    };
    assert_eq!(
        kms.refusal(CeremonyId::random(), rsa),
        Some(Code::NotApproved)
    );
    let key = kms
        .make_one_time_key(kms.approve_once(first, &intent), intent)
        .unwrap();
    assert_eq!(
        kms.refusal(
            key.ceremony,
            kms.acceptance(&key, &kms.certify(&key), &key.login.secret, PIN)
        ),
        Some(Code::Expired)
    );

    assert_eq!(
        kms.make_one_time_key(kms.login(second, Purpose::Enrol), one_time_intent(second))
            .err(),
        Some(Code::BadGrant)
    );
    let lasting = kms.begin_enrolment(second);
    assert_eq!(
        kms.refusal(
            lasting.ceremony,
            lasting.sign_once(&kms.certify(&lasting), HASH)
        ),
        Some(Code::Expired)
    );

    for purpose in [Purpose::SignOnce, Purpose::Access] {
        assert_eq!(
            kms.try_login(&third.username, purpose, &third.kyc_pin, "000000")
                .err(),
            Some(Code::BadEnvelope)
        );
    }
    assert_eq!(
        kms.make_one_time_key(
            kms.approve_once(third, &one_time_intent(first)),
            one_time_intent(first)
        )
        .err(),
        Some(Code::BadGrant)
    );
}

#[test]
fn i7_one_time_signature_waits_for_its_audit_entry() {
    let demo = Demo::ttp();
    let (kms, user) = (Hostile::new(&demo), &demo.users[0]);
    let key = kms
        .make_one_time_key(
            kms.approve_once(user, &one_time_intent(user)),
            one_time_intent(user),
        )
        .unwrap();
    let request = key.sign_once(&kms.certify(&key), HASH);
    demo.sql(
        "sam",
        "CREATE TRIGGER full BEFORE INSERT ON audit_entries BEGIN SELECT RAISE(ABORT, 'full'); END",
    );
    assert_eq!(
        kms.refusal(key.ceremony, request.clone()),
        Some(Code::Unavailable)
    );
    demo.sql("sam", "DROP TRIGGER full");
    assert_eq!(kms.refusal(key.ceremony, request), Some(Code::Expired));
}

#[test]
fn i1_and_i9_no_factor_or_evidence_shows_on_a_link_in_a_log_or_at_rest() {
    let (demo, tape) = (Demo::ttp(), Tape::default());
    record_links(&demo, &tape);
    let (user, mobile) = (&demo.users[0], "0000074185");
    let person = Person::applicant(&demo, "newcomer", "foreign", mobile);
    person.submit(person.describe(typed("Sample Zzyzx"), b""));
    Officer::on_duty(&demo).approve(&person);
    let holder = Person::holder(&demo, user);
    let totp = holder.manage("begin-totp", json!({})).unwrap()["secret"]
        .as_str()
        .unwrap()
        .to_owned();
    let mailed = code_after(&demo, "zzyzx@demo.example", || {
        holder.manage("begin-email", json!({ "address": "zzyzx@demo.example" }))
    });
    demo.signer(
        "add-token --out token",
        "demo1",
        json!({ "kyc_pin": user.kyc_pin, "otp": user.code() }),
    )
    .ok();
    let txn = super::one_time::asp(&demo, "ECDSA").begin(&[LEASE]);
    let texted = signing_code(&demo, "demo1", "0000000001", "sign-once", &txn);
    demo.signer(
        &format!("approve --txnref {}", txn.txnref),
        "demo1",
        json!({ "kyc_pin": user.kyc_pin, "otp": texted }),
    )
    .ok();

    let stored = ["run", "kms", "kyc", "sam", "ca"]
        .map(|folder| all_bytes(&demo.path(folder)))
        .concat();
    let seen = [tape.lock().unwrap().clone(), stored].concat();
    assert!(
        holds_bytes(&seen, b"/kyc/1/errand")
            && holds_bytes(&seen, b"/sam/1/signing/once")
            && holds_bytes(&seen, b"application_approved")
    );
    let texts = [
        KYC_PIN,
        &totp,
        &demo.read("token"),
        "zzyzx@demo",
        "Sample Zzyzx",
        mobile,
        &base64(JPEG),
        &base64(PDF),
        &Officer::credentials(&demo).kyc_pin,
    ];
    for secret in texts.map(str::as_bytes).into_iter().chain([JPEG, PDF]) {
        assert!(
            !holds_bytes(&seen, secret),
            "{}",
            String::from_utf8_lossy(secret)
        );
    }
    // Six digits turn up by chance inside longer numbers and hex.
    let mut words = seen.split(|byte| !byte.is_ascii_alphanumeric() && *byte != b'.');
    assert!(!words.any(|word| word == texted.as_bytes() || word == mailed.as_bytes()));
}

#[test]
fn i5_records_and_evidence_cannot_be_moved_or_edited() {
    let demo = Demo::ttp();
    let [first, second] = [("first", "0000070001"), ("second", "0000070002")]
        .map(|(name, mobile)| Person::applicant(&demo, name, "foreign", mobile));
    first.submit(first.describe(typed("Sample First"), b""));
    let (officer, [one, other]) = (
        Officer::on_duty(&demo),
        [&first, &second].map(|person| format!("'application {}'", person.secret.binding())),
    );
    demo.sql(
        "kyc",
        &format!("UPDATE records SET list = 'waiting' WHERE name = {other}"),
    );
    assert!(!officer.page("/").contains(&second.path()) && officer.approve(&second).0 == 404);
    demo.sql("kyc", &format!("UPDATE records SET record = (SELECT record FROM records WHERE name = {one}) WHERE name = {other}"));
    assert_eq!(officer.approve(&second).0, 503);

    assert_eq!(
        officer.send(&format!("{}/3", first.path()), None, "").2,
        PDF
    );
    demo.sql("kyc", "UPDATE evidence SET content = (SELECT content FROM evidence WHERE file = 2) WHERE file = 3");
    assert_eq!(
        officer.send(&format!("{}/3", first.path()), None, "").0,
        503
    );
}
