//! `schemas/`, against real messages.

use muhar_protocol::api::{
    AbandonEnrolment, FollowCaRevocation, GetCheckpoints, GetLastRestore, GetNotices, GetOffer,
    GetReceipt, GetRevoked, GetValidity, IsNamedBy, KeyNews, ListReceipts, NoticeDelivered,
    NotifyCa, RepeatReceipt, RevokeLostKey, SendCode, SubmitBankKyc, TellHolder,
    WithdrawCertificate,
};
use muhar_protocol::{
    Blob, CeremonyId, CertificateId, Factor, KeyAction, Purpose, Reason, SignatureType,
};

use crate::ekyc::people::Person;
use crate::harness::asp::{ALL_KINDS, LEASE, with};
use crate::harness::hostile::{HASH, Key, one_time_intent};
use crate::harness::relay::{Tape, record_links};
use crate::harness::{Asp, Demo, Hostile, PIN};

#[test]
fn every_xml_message_is_valid_under_the_xsd() {
    let demo = Demo::ttp();
    let (asp, user) = (Asp::new(&demo), &demo.users[0]);
    demo.enrol(user, "");
    let (template, cancelled) = (asp.template(&ALL_KINDS), asp.begin(&[LEASE]));
    let txn = asp.begin_with(&template);
    let pending = asp.status(&txn).xml;
    demo.approve(user, &txn, "--reject 2", PIN).ok();
    demo.approve(user, &cancelled, "--reject 1", "").ok();
    let validate = |xml: &str| {
        demo.run(&format!(
            "xmllint --noout --schema @../schemas/esign.xsd {}",
            demo.file(xml)
        ))
    };
    for xml in [
        asp.signed(&template),
        asp.signed(&asp.status_template(&txn.id)),
        pending.clone(),
        asp.callback(&txn).xml,
        asp.callback(&cancelled).xml,
        asp.post("sign", "junk").xml,
        asp.post("sign", asp.signed(&with(&template, "docInfo", "")))
            .xml,
        Hostile::new(&demo)
            .login(user, Purpose::Enrol)
            .kyc_response
            .unwrap(),
    ] {
        validate(&xml).ok();
    }
    validate(&with(&pending, "status", "3")).fails_with("fails to validate");
    validate(&asp.template(&[LEASE; 6])).fails_with("fails to validate");
}

#[test]
fn every_internal_call_is_valid_under_the_openapi_file() {
    let (demo, tape) = (Demo::start("--hosting ca --users 5"), Tape::default());
    record_links(&demo, &tape);
    let (kms, person) = (Hostile::new(&demo), Person::new(&demo, "demo3"));
    // The real KMS's own calls would be mixed into these.
    let traffic = demo.without("kms", || {
        tape.lock().unwrap().clear();
        make_every_call(&demo, &kms);
        person.manage("show", serde_json::json!({})).unwrap_err();
        String::from_utf8(tape.lock().unwrap().clone()).unwrap()
    });
    let check = |traffic: &str| {
        demo.run_with(
            "python @peers/check_openapi.py @../schemas/internal-api.yaml",
            traffic,
        )
    };
    assert_eq!(check(&traffic).ok(), "missing=[] refusals=True\n");
    check(&traffic.replace("\"csr\"", "\"pkcs10\"")).fails_with("ValidationError");
}

fn make_calls_about_holders(demo: &Demo, kms: &Hostile) {
    let (user, any) = (&demo.users[0], CeremonyId::random());
    let username = || user.username.clone();
    kms.call(
        any,
        TellHolder {
            username: username(),
            news: KeyNews::Locked,
        },
    )
    .unwrap();
    kms.call(
        any,
        IsNamedBy {
            username: username(),
            signer: "9000000001@mobile.esp".into(),
        },
    )
    .unwrap();
    kms.call(any, GetValidity {}).unwrap();
    let revoked = kms.enrol(&demo.users[4]);
    let serial = hex::encode(revoked.certificate.serial());
    demo.run(&format!("muhar ca revoke {serial}")).ok();
    let mut words = kms.call(any, GetRevoked { noted: Vec::new() }).unwrap();
    let follow = FollowCaRevocation {
        username: revoked.username,
        revocation: words.revocations.pop().unwrap().revocation,
    };
    kms.call(any, follow).unwrap();
    kms.call(
        any,
        GetRevoked {
            noted: vec![CertificateId::random()],
        },
    )
    .unwrap();
    kms.call(any, GetLastRestore {}).unwrap();

    // The SAM has no more of an abandoned enrolment's key than of a lost one.
    let holder = &demo.users[3];
    let open = kms.begin_enrolment(holder);
    let (certificate, key_id) = (kms.certify(&open), open.key.key_id);
    kms.call(
        open.ceremony,
        AbandonEnrolment {
            username: holder.username.clone(),
            key_id,
        },
    )
    .unwrap();
    let key = Key {
        username: holder.username.clone(),
        key_id,
        certificate_id: CertificateId::of(&certificate),
        certificate: muhar_pki::Certificate::from_der(&certificate).unwrap(),
    };
    let (ceremony, request) = kms.key_request(&key, &kms.login(holder, Purpose::Revoke), |_, _| {
        KeyAction::Revoke(Reason::Unspecified)
    });
    kms.call(
        ceremony,
        RevokeLostKey {
            request,
            certificate,
        },
    )
    .unwrap();
}

fn make_every_call(demo: &Demo, kms: &Hostile) {
    let user = &demo.users[0];
    let (key, any) = (kms.enrol(user), CeremonyId::random());
    let (username, certificate_id) = (key.username.clone(), key.certificate_id);
    kms.call(
        any,
        RepeatReceipt {
            username,
            certificate_id,
        },
    )
    .unwrap();
    kms.call(any, WithdrawCertificate { certificate_id })
        .unwrap();
    assert!(kms.authenticate(&key, PIN).is_err());
    let login = kms.login(user, Purpose::Sign);
    let (ceremony, request) = kms.approval(&key, key.intent(SignatureType::Raw), PIN, Some(&login));
    kms.call(
        ceremony,
        key.perform(kms.call(ceremony, request).unwrap().session_token),
    )
    .unwrap();

    let res_code = key.intent(SignatureType::Raw).res_code;
    kms.call(any, GetReceipt { res_code }).unwrap();
    kms.call(any, ListReceipts { res_code }).unwrap();
    kms.call(any, GetCheckpoints {}).unwrap();

    let (user, intent) = (&demo.users[2], one_time_intent(&demo.users[2]));
    let once = kms
        .make_one_time_key(kms.approve_once(user, &intent), intent)
        .unwrap();
    kms.call(once.ceremony, once.sign_once(&kms.certify(&once), HASH))
        .unwrap();
    kms.login(user, Purpose::Waiting);
    kms.call(any, GetOffer {}).unwrap();
    kms.call(
        any,
        SendCode {
            username: user.username.clone(),
            purpose: Purpose::Sign,
            by: Factor::Sms,
            login: None,
        },
    )
    .unwrap();
    kms.call(
        any,
        SubmitBankKyc {
            xml: Blob("<BankKYC/>".into()),
        },
    )
    .unwrap();

    let (other, revoke) = (&demo.users[1], KeyAction::Revoke(Reason::Superseded));
    let (ceremony, request) = kms.key_request(
        &kms.enrol(other),
        &kms.login(other, Purpose::Revoke),
        |_, _| revoke,
    );
    kms.call(ceremony, request).unwrap();
    make_calls_about_holders(demo, kms);
    let notice = kms.call(any, GetNotices {}).unwrap().notices.remove(0);
    kms.call(
        any,
        NotifyCa {
            notice: notice.clone(),
        },
    )
    .unwrap();
    kms.call(
        any,
        NoticeDelivered {
            notice,
            was_refused: false,
        },
    )
    .unwrap();
}
