use jiff::Timestamp;
use muhar_pki::{CmsDraft, HashAlgorithm, SignedChoices};
use muhar_protocol::SignatureType::{Pkcs7, Pkcs7Pdf, Raw};
use muhar_protocol::api::{Code, PerformSigning};
use muhar_protocol::{
    BindingSecret, Blob, CeremonyId, DocHash, Document, Intent, Purpose, ResCode, SessionToken,
};

use crate::harness::hostile::{HASH, Login};
use crate::harness::{Demo, Hostile, PIN, WRONG_PIN};

const OTHER: DocHash = DocHash([0xa5; 32]);

#[test]
pub(super) fn i2_no_signature_without_the_signer() {
    let demo = Demo::ttp();
    let kms = Hostile::new(&demo);
    let (key, second_key) = (kms.enrol(&demo.users[0]), kms.enrol(&demo.users[0]));
    let perform = |request: PerformSigning| kms.refusal(CeremonyId::random(), request);
    assert_eq!(
        perform(key.perform(SessionToken::random())),
        Some(Code::Expired)
    );

    // The signer's envelope fits no other intent. None of these costs the signer an attempt.
    let changes: [fn(&mut Intent); 6] = [
        |intent| intent.documents[0].hash = OTHER,
        |intent| intent.documents[0].signature_type = Pkcs7,
        |intent| {
            intent.documents.push(Document {
                id: 2,
                hash: OTHER,
                signature_type: Raw,
            })
        },
        |intent| intent.asp = "another".parse().unwrap(),
        |intent| intent.txn = "another".parse().unwrap(),
        |intent| intent.res_code = ResCode::random(),
    ];
    for change in changes {
        let (ceremony, mut request) = kms.approval(&key, key.intent(Raw), PIN, None);
        change(&mut request.intent);
        assert_eq!(kms.refusal(ceremony, request), Some(Code::NotApproved));
    }

    // It fits one nonce, once.
    let (ceremony, request) = kms.approval(&key, key.intent(Raw), PIN, None);
    let (later, _) = kms.approval(&key, key.intent(Raw), PIN, None);
    assert_eq!(kms.refusal(later, request.clone()), Some(Code::BadEnvelope));
    let token = kms.call(ceremony, request.clone()).unwrap().session_token;
    assert_eq!(kms.refusal(ceremony, request), Some(Code::Expired));

    // The token signs once.
    let signed = kms.call(ceremony, key.perform(token.clone())).unwrap();
    key.certificate
        .public_key()
        .verify(HashAlgorithm::Sha256, &HASH.0, &signed.signatures[0])
        .unwrap();
    assert_eq!(perform(key.perform(token)), Some(Code::Expired));

    // It signs nothing else, and with no other key.
    let with_archive = |hash: DocHash, archive| {
        let choices = SignedChoices {
            time: Timestamp::now(),
            archive,
        };
        CmsDraft::detached(&key.certificate, &hash.0, &choices)
            .unwrap()
            .signed_attributes()
            .unwrap()
    };
    let attributes = |hash| with_archive(hash, None);
    let sign = |approved, change: &dyn Fn(&mut PerformSigning)| {
        let (ceremony, request) = kms.approval(&key, key.intent(approved), PIN, None);
        let mut request = key.perform(kms.call(ceremony, request).unwrap().session_token);
        change(&mut request);
        perform(request)
    };
    let with_attributes = |der: Vec<u8>| {
        move |request: &mut PerformSigning| {
            request.documents[0].signed_attributes = Some(Blob(der.clone()))
        }
    };
    for refusal in [
        sign(Raw, &|request| request.documents[0].hash = OTHER),
        sign(Raw, &|request| {
            request.documents.push(request.documents[0].clone())
        }),
        sign(Raw, &|request| {
            request.certificate_id = second_key.certificate_id
        }),
        sign(Raw, &with_attributes(attributes(HASH))),
        sign(Pkcs7, &|_| {}),
        sign(
            Pkcs7,
            &with_attributes(with_archive(HASH, Some(Default::default()))),
        ),
        sign(Pkcs7Pdf, &with_attributes(attributes(HASH))),
        sign(Pkcs7, &with_attributes(attributes(OTHER))),
        sign(
            Pkcs7,
            &with_attributes(with_second_digest(&attributes(HASH))),
        ),
    ] {
        assert_eq!(refusal, Some(Code::NotApproved));
    }
    assert_eq!(sign(Pkcs7, &with_attributes(attributes(HASH))), None);
    assert_eq!(
        demo.audit("sam", "signed")
            .iter()
            .filter(|entry| entry["outcome"] == "ok")
            .count(),
        2
    );
}

/// Adds a `messageDigest` of [`OTHER`] right after the true one, which keeps the set sorted.
fn with_second_digest(set: &[u8]) -> Vec<u8> {
    let content = &set[2 + usize::from(set[1] & 0x7f)..];
    let end = content
        .windows(32)
        .position(|window| window == HASH.0)
        .unwrap()
        + 32;
    let content = [
        &content[..end],
        &content[end - 49..end - 32],
        &OTHER.0,
        &content[end..],
    ]
    .concat();
    [
        &[0x31, 0x82],
        &u16::try_from(content.len()).unwrap().to_be_bytes()[..],
        &content,
    ]
    .concat()
}

#[test]
pub(super) fn i2_at_the_ca_the_second_factor_comes_before_any_pin_attempt() {
    let demo = Demo::start("--hosting ca");
    let (kms, user) = (Hostile::new(&demo), &demo.users[0]);
    let key = kms.enrol(user);
    let attempt = |pin, login| {
        let (ceremony, request) = kms.approval(&key, key.intent(Raw), pin, login);
        kms.refusal(ceremony, request)
    };
    let strangers = kms.login(&demo.users[1], Purpose::Sign);
    for _ in 0..3 {
        assert_eq!(attempt(WRONG_PIN, None), Some(Code::BadGrant));
        assert_eq!(attempt(WRONG_PIN, Some(&strangers)), Some(Code::BadGrant));
    }
    assert_eq!(attempt(PIN, None), Some(Code::BadGrant));

    let own = kms.login(user, Purpose::Sign);
    assert_eq!(attempt(PIN, Some(&own)), None);
    demo.crash("sam");
    assert_eq!(attempt(PIN, Some(&own)), Some(Code::BadGrant));
}

#[test]
pub(super) fn i2_one_code_serves_one_approval_however_many_tries_its_pin_takes() {
    let demo = Demo::start("--hosting ca --users 3");
    let (kms, user) = (Hostile::new(&demo), &demo.users[0]);
    let enrolment = kms.begin_enrolment(user);
    let key = kms.accept(&enrolment);
    let (enrolled, intent) = (&enrolment.login, key.intent(Raw));
    let other = Intent {
        txn: "another".parse().unwrap(),
        ..intent.clone()
    };
    let resume = |earlier: &Login, intent| kms.resume(earlier, &earlier.secret, intent);
    let refusal = |login: &Login, intent: &Intent, pin| {
        let (ceremony, request) = kms.approval(&key, intent.clone(), pin, Some(login));
        kms.refusal(ceremony, request)
    };

    // The KMS sees every grant, and has no secret to go with one.
    let stolen = kms.resume(enrolled, &BindingSecret::random(), &intent);
    assert_eq!(stolen.err(), Some(Code::Expired));
    let first = resume(enrolled, &intent).unwrap();
    assert_eq!(refusal(&first, &intent, WRONG_PIN), Some(Code::WrongPin));
    assert_eq!(refusal(&first, &intent, PIN), Some(Code::BadGrant));
    for earlier in [enrolled, &first] {
        assert_eq!(resume(earlier, &other).err(), Some(Code::Expired));
        let again = resume(earlier, &intent).unwrap();
        assert_eq!(refusal(&again, &other, PIN), Some(Code::NotApproved));
    }
    let second = resume(&first, &intent).unwrap();
    assert_eq!(refusal(&second, &intent, PIN), None);
    let end = |login: &Login| login.grant.unverified().unwrap().expires;
    assert_eq!(end(&second), end(&first));

    // No other kind of login will do, nor one that named no intent, nor another's, nor a made-up one.
    for (user, purpose) in [
        (&demo.users[1], Purpose::Portal),
        (&demo.users[2], Purpose::Sign),
    ] {
        let login = kms.login(user, purpose);
        let own = Intent {
            username: user.username.clone(),
            ..intent.clone()
        };
        for intent in [&own, &intent] {
            assert_eq!(
                kms.resume(&login, &login.secret, intent).err(),
                Some(Code::Expired)
            );
        }
    }
    let mut forged = resume(&first, &intent).unwrap();
    let mut written = serde_json::json!(forged.grant);
    written["signature"] = serde_json::json!(second.grant)["signature"].clone();
    forged.grant = serde_json::from_value(written).unwrap();
    assert_eq!(resume(&forged, &intent).err(), Some(Code::Expired));

    demo.run("muhar kyc close demo1").ok();
    assert_eq!(resume(&first, &intent).err(), Some(Code::NotAuthenticated));
}
