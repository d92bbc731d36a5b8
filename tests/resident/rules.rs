//! The core's rules, on a platform in software whose time is a value.

use jiff::{SignedDuration, Timestamp};
use muhar_custody::Action;
use muhar_pki::{CmsDraft, SignedChoices};
use muhar_protocol::api::Code;
use muhar_protocol::{
    Blob, CaRevocation, Digest, Factor, Grant, KeyAction, Purpose, Reason, SessionToken,
    SignatureType, Standing,
};
use muhar_rig::{Device, Host, Key, PIN, Soft, WRONG_PIN};
use muhar_sam_core::Request;
use muhar_sam_core::device::{Command, Task};
use serde_json::Value;

fn enrolled() -> (Host<Soft>, Key) {
    let mut host = Host::in_software(|_| {});
    let key = host.enrol("demo");
    (host, key)
}

/// For CMS, with a pause between the nonce and the approval.
fn authenticate(host: &mut Host<Soft>, key: &Key, pause: i64) -> Result<SessionToken, Code> {
    let approval = host.approval_of(key, key.intent(SignatureType::Pkcs7), PIN, |_| None);
    host.wait(pause);
    host.authenticate(approval)
}

/// With a signing time that is this far from the device's.
fn sign(host: &mut Host<Soft>, key: &Key, token: SessionToken, offset: i64) -> Result<(), Code> {
    let choices = SignedChoices {
        time: host.device.time() + SignedDuration::from_secs(offset),
        archive: None,
    };
    let attributes = CmsDraft::detached(&key.certificate, &[7; 32], &choices)
        .unwrap()
        .signed_attributes();
    host.ask::<Value>(key.perform(token, Some(Blob(attributes.unwrap()))))
        .map(drop)
}

fn reset(host: &mut Host<Soft>, key: &Key, pin: &str) -> Result<(), Code> {
    host.manage(key, None, None, |_, _| {
        KeyAction::ResetPin(pin.parse().unwrap())
    })
}

#[test]
fn grant_must_be_current_and_for_this_account_purpose_and_client() {
    let edits: [fn(&mut Grant); 5] = [
        |grant| grant.expires -= SignedDuration::from_mins(1),
        |grant| grant.username = "other".parse().unwrap(),
        |grant| grant.purpose = Purpose::Sign,
        |grant| grant.factors = vec![Factor::Totp],
        |grant| grant.binding = Digest::random(),
    ];
    let mut host = Host::in_software(|_| {});
    for edit in edits {
        let begun = host.begin_enrolment("demo", PIN, None, edit);
        assert_eq!(
            begun.and_then(|(_, acceptance)| host.ask::<Value>(acceptance)),
            Err(Code::BadGrant)
        );
    }
}

#[test]
fn weak_pin_or_slow_enrolment_stores_no_key() {
    let mut host = Host::in_software(|_| {});
    for (pin, pause, expected) in [
        ("123456", 0, Some(Code::WeakPin)),
        (PIN, 600, Some(Code::Expired)),
        (PIN, 599, None),
    ] {
        assert!(host.database.rows.is_empty());
        let (_, acceptance) = host.begin_enrolment("demo", pin, None, |_| {}).unwrap();
        host.wait(pause);
        assert_eq!(host.ask::<Value>(acceptance).err(), expected);
    }
}

#[test]
fn approval_ends_a_minute_after_its_nonce_however_the_calls_are_spread() {
    let (mut host, key) = enrolled();
    assert_eq!(authenticate(&mut host, &key, 60).err(), Some(Code::Expired));
    for (pause, expected) in [(19, Ok(())), (20, Err(Code::Expired))] {
        let token = authenticate(&mut host, &key, 40).unwrap();
        host.wait(pause);
        assert_eq!(sign(&mut host, &key, token, 0), expected);
    }
}

#[test]
fn approval_outlasts_another_approval_and_not_a_new_pin() {
    let (mut host, key) = enrolled();
    let [first, second] = [0, 0].map(|pause| authenticate(&mut host, &key, pause).unwrap());
    assert_eq!(sign(&mut host, &key, first, 0), Ok(()));
    assert_eq!(reset(&mut host, &key, "123456"), Err(Code::WeakPin));
    reset(&mut host, &key, "284619").unwrap();
    assert_eq!(sign(&mut host, &key, second, 0), Err(Code::Expired));
}

#[test]
fn signing_needs_no_row_until_the_key_changes() {
    let (mut host, key) = enrolled();
    let sign_unread = |host: &mut Host<Soft>, token| {
        let mut asked = host.prepare(Task::Key(key.perform(token, None).into()));
        (asked.record, asked.nodes, asked.as_of) = Default::default();
        host.see_through(asked).map(|answer| answer.map(drop))
    };
    let approve = |host: &mut Host<Soft>| {
        let approval = host.approval(&key, PIN);
        host.authenticate(approval).unwrap()
    };
    let [first, second, third] = [(); 3].map(|()| approve(&mut host));
    assert_eq!(sign_unread(&mut host, third.clone()), Some(Ok(())));
    // One is spent, and a later approval has rewritten the other's row.
    assert_eq!(sign_unread(&mut host, third), None);
    assert_eq!(sign_unread(&mut host, first.clone()), None);
    host.ask::<Value>(key.perform(first, None)).unwrap();

    let last = approve(&mut host);
    let suspension = host.key_order(&key, Standing::Suspended);
    host.ask::<bool>(suspension).unwrap();
    for token in [second, last] {
        assert_eq!(sign_unread(&mut host, token.clone()), None);
        assert_eq!(
            host.ask::<Value>(key.perform(token, None)),
            Err(Code::Suspended)
        );
    }
    let mut lines = host.database.lines.iter();
    assert!(!lines.any(|line| line.contains("tampered")));
}

#[test]
fn signature_cannot_be_dated_more_than_five_minutes_off() {
    let ((mut host, key), refused) = (enrolled(), Err(Code::NotApproved));
    for (offset, expected) in [
        (-301, refused),
        (-300, Ok(())),
        (300, Ok(())),
        (301, refused),
    ] {
        let token = authenticate(&mut host, &key, 0).unwrap();
        assert_eq!(sign(&mut host, &key, token, offset), expected);
    }
}

#[test]
fn certificate_signs_nothing_before_its_first_day() {
    let (mut host, key) = enrolled();
    let start = muhar_pki::from_x509_time(key.certificate.tbs().validity.not_before);
    host.device.now.set(start - SignedDuration::from_secs(1));
    assert_eq!(host.sign(&key, PIN), Err(Code::CertificateInvalid));
    host.wait(1);
    assert_eq!(host.sign(&key, PIN), Ok(()));
}

#[test]
fn expired_certificate_signs_nothing_even_with_an_approval() {
    let (mut host, key) = enrolled();
    host.wait(24 * 3600);
    let token = authenticate(&mut host, &key, 0).unwrap();
    host.wait(1);
    assert_eq!(
        sign(&mut host, &key, token, 0),
        Err(Code::CertificateInvalid)
    );
    assert_eq!(host.sign(&key, PIN), Err(Code::CertificateInvalid));
}

#[test]
fn key_is_destroyed_only_a_day_after_its_sealed_certificate_by_both_clocks() {
    let (mut host, key) = enrolled();
    let start = host.device.time();
    let sweep = |host: &mut Host<Soft>, believed| {
        host.ask::<()>(Request::DestroyExpired(key.named(), believed))
    };
    host.wait(48 * 3600);
    assert_eq!(sweep(&mut host, Timestamp::MAX), Err(Code::Tampered));
    host.wait(1);
    assert_eq!(
        reset(&mut host, &key, "another 7391"),
        Err(Code::CertificateInvalid)
    );
    assert_eq!(sweep(&mut host, start), Err(Code::Tampered));
    sweep(&mut host, Timestamp::MAX).unwrap();

    // What is kept signs nothing even if the clock goes back, and goes after a year.
    host.device.now.set(start);
    assert_eq!(host.sign(&key, PIN), Err(Code::CertificateInvalid));
    host.wait((2 + 365) * 24 * 3600);
    assert_eq!(sweep(&mut host, Timestamp::MAX), Err(Code::Tampered));
    host.wait(1);
    sweep(&mut host, Timestamp::MAX).unwrap();
    assert!(host.database.rows.is_empty());
}

#[test]
fn host_cannot_turn_a_cas_revocation_on_another_key_of_the_account() {
    let (mut host, key) = enrolled();
    let other = host.enrol("demo");
    let word = CaRevocation {
        certificate_id: key.named().1,
        reason: Reason::KeyCompromise,
        time: host.device.time(),
    };
    let (by_ca, by_kyc) = (host.parties.state_as_ca(&word), host.parties.state(&word));
    for (target, word) in [(&other, by_ca.clone()), (&key, by_kyc)] {
        let outcome = host.ask::<()>(Request::FollowCa(target.named(), word));
        assert_eq!(outcome, Err(Code::NotApproved));
        assert_eq!(host.sign(target, PIN), Ok(()));
    }
    host.ask::<()>(Request::FollowCa(key.named(), by_ca))
        .unwrap();
    assert_eq!(host.sign(&key, PIN), Err(Code::UnknownKey));
}

#[test]
fn token_that_cannot_seal_gives_no_verdict() {
    let (mut host, key) = enrolled();
    for pin in [WRONG_PIN, PIN] {
        let approval = host.approval(&key, pin);
        host.device.cannot_seal.set(true);
        let ticket = host.stage(approval);
        assert_eq!(
            host.call::<Value>(&Command::Seal(vec![ticket])),
            Err(Code::Unavailable)
        );
        host.device.cannot_seal.set(false);
        assert_eq!(host.settle(&[ticket]), [Err(Code::Unavailable)]);
    }
    let outcomes: Vec<_> = host
        .entries("pin_checked")
        .into_iter()
        .map(|entry| entry["outcome"].clone())
        .collect();
    assert_eq!(outcomes, ["unavailable"; 2]);
    assert_eq!(host.describe(&key).unwrap().failures, 0);
}

#[test]
fn device_retires_no_master_key_that_a_record_needs() {
    let (mut host, key) = enrolled();
    let order = host.order(Action::Rotate, &[0, 1]);
    host.carry_out::<()>(Task::Obey(order.clone())).unwrap();
    assert_eq!(
        host.carry_out::<()>(Task::Obey(order)),
        Err(Code::NotApproved)
    );
    host.carry_out::<()>(Task::Activate).unwrap();
    assert_eq!(host.carry_out::<()>(Task::Retire), Err(Code::Unavailable));
    assert_eq!(host.call(&Command::Tidy), Ok(Vec::<String>::new()));
    host.ask::<()>(Request::Renew(key.named())).unwrap();

    // Nor one whose retirement a power cut could still undo.
    host.submit(host.prepare(Task::Retire)).unwrap();
    assert!(host.call::<Value>(&Command::Tidy).is_err());
    host.settle(&[]);
    assert_eq!(host.call::<Vec<String>>(&Command::Tidy).unwrap().len(), 3);
    host.restart();
    host.sign(&key, PIN).unwrap();
}

#[test]
fn catch_up_in_a_device_cannot_lift_a_suspension_on_the_hosts_word() {
    let (mut host, key) = enrolled();
    let suspension = host.key_order(&key, Standing::Suspended);
    host.ask::<bool>(suspension).unwrap();
    let backup = host.database.clone();
    let order = host.restoration(&backup, &[0, 1]);
    host.restore(&backup, order).unwrap();
    let (officers, now) = (Some(vec!["officer0".parse().unwrap()]), host.device.time());
    for (standing, expected) in [
        (Standing::Active, false),
        (Standing::Revoked(Reason::Unspecified), true),
    ] {
        assert_eq!(
            host.ask(Request::RestoreStop(
                key.named(),
                standing,
                officers.clone(),
                now
            )),
            Ok(expected)
        );
    }
    host.carry_out::<u64>(Task::EndRecovery).unwrap();
    assert_eq!(host.try_enrol("demo", None).err(), Some(Code::Suspended));
    host.wait(1);
    let resumption = host.key_order(&key, Standing::Active);
    assert_eq!(host.ask(resumption), Ok(true));
    host.enrol("demo");
}
