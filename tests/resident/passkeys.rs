//! A passkey that is bound to a key. The KYC service is in hostile hands: it grants anything.

use muhar_custody::Action;
use muhar_protocol::api::Code;
use muhar_protocol::{
    BindingSecret, CertificateId, Digest, KeyAction, PasskeyPart, Pin, Purpose, Reason,
    SignatureType,
};
use muhar_rig::{Authenticator, Host, Key, PIN, Soft, WRONG_PIN};
use muhar_sam_core::Request;
use muhar_sam_core::device::Task;
use serde_json::Value;

use crate::harness::{self, Demo, Hostile};

const TAKEN: &str = "taken over 7391";

fn bind(
    host: &mut Host<Soft>,
    key: &Key,
    pin: &str,
    own: Option<&Authenticator>,
    new: &Authenticator,
) -> Result<(), Code> {
    host.manage(key, own, Some(new), |nonce, binding| {
        KeyAction::BindPasskey(key.proof(pin, nonce, binding))
    })
}

fn unbind(host: &mut Host<Soft>, key: &Key, own: Option<&Authenticator>) -> Result<(), Code> {
    host.manage(key, own, None, |nonce, binding| {
        KeyAction::UnbindPasskey(key.proof(PIN, nonce, binding))
    })
}

fn reset(
    host: &mut Host<Soft>,
    key: &Key,
    own: Option<&Authenticator>,
    pin: &str,
) -> Result<(), Code> {
    host.manage(key, own, None, |_, _| {
        KeyAction::ResetPin(pin.parse().unwrap())
    })
}

#[test]
fn kyc_service_cannot_take_over_a_key_that_has_a_passkey() {
    let (mut host, [own, thiefs]) = (
        Host::in_software(|_| {}),
        [(); 2].map(|()| Authenticator::default()),
    );
    let key = host.enrol("demo");
    assert_eq!(
        bind(&mut host, &key, WRONG_PIN, None, &thiefs),
        Err(Code::WrongPin)
    );
    let approval = host.approval(&key, PIN);
    let earlier = host.authenticate(approval).unwrap();
    bind(&mut host, &key, PIN, None, &own).unwrap();
    assert_eq!(
        host.ask::<Value>(key.perform(earlier, None)),
        Err(Code::Expired)
    );

    // Even with the PIN. None of it counts as an attempt, so it cannot lock the key either.
    for passkey in [None, Some(&thiefs)] {
        assert_eq!(
            reset(&mut host, &key, passkey, TAKEN),
            Err(Code::WrongPasskey)
        );
        assert_eq!(unbind(&mut host, &key, passkey), Err(Code::WrongPasskey));
        assert_eq!(
            bind(&mut host, &key, PIN, passkey, &thiefs),
            Err(Code::WrongPasskey)
        );
        for pin in [PIN, WRONG_PIN] {
            assert_eq!(host.sign_with(&key, pin, passkey), Err(Code::WrongPasskey));
        }
    }
    assert_eq!(host.describe(&key).unwrap().failures, 0);
    assert_eq!(
        host.sign_with(&key, WRONG_PIN, Some(&own)),
        Err(Code::WrongPin)
    );
    reset(&mut host, &key, Some(&own), PIN).unwrap();
    host.sign_with(&key, PIN, Some(&own)).unwrap();
    unbind(&mut host, &key, Some(&own)).unwrap();
    host.sign(&key, PIN).unwrap();

    bind(&mut host, &key, PIN, None, &own).unwrap();
    host.manage(&key, None, None, |_, _| {
        KeyAction::Revoke(Reason::KeyCompromise)
    })
    .unwrap();
    assert_eq!(
        (
            host.entries("passkey_bound").len(),
            host.entries("passkey_unbound").len()
        ),
        (2, 1)
    );
}

#[test]
fn assertion_holds_for_one_approval_one_site_and_a_verified_user() {
    let (mut host, own) = (Host::in_software(|_| {}), Authenticator::default());
    let key = host.try_enrol("demo", Some(own.passkey())).unwrap();
    let edits: [fn(&mut Value, &mut Vec<u8>); 7] = [
        |client, _| client["type"] = "webauthn.create".into(),
        |client, _| client["origin"] = "https://esp.example.net".into(),
        |client, _| client["crossOrigin"] = true.into(),
        |_, data| data[0] ^= 1,
        |_, data| data[32] = 0b001,
        |_, data| data[32] = 0b100,
        |_, data| data.truncate(32),
    ];
    let mut last = Digest::default();
    for edit in edits {
        let approval = host.approval_of(&key, key.intent(SignatureType::Raw), PIN, |challenge| {
            last = *challenge;
            Some(own.assert(challenge, edit))
        });
        assert_eq!(host.authenticate(approval).err(), Some(Code::WrongPasskey));
    }
    let again = host.approval_of(&key, key.intent(SignatureType::Raw), PIN, |_| {
        Some(own.assert(&last, |_, _| {}))
    });
    assert_eq!(host.authenticate(again).err(), Some(Code::WrongPasskey));
    host.sign_with(&key, PIN, Some(&own)).unwrap();
}

#[test]
fn charter_that_requires_passkeys_leaves_no_way_to_sign_on_the_kyc_services_word() {
    let (mut host, own) = (Host::in_software(|_| {}), Authenticator::default());
    let (earlier, mut terms) = (host.enrol("demo"), host.parties.terms());
    terms.trust.as_mut().unwrap().require_passkey = true;
    let order = host.order(Action::Amend(terms), &[0, 1]);
    host.carry_out::<()>(Task::Obey(order)).unwrap();

    assert_eq!(
        host.try_enrol("demo", None).err(),
        Some(Code::PasskeyNeeded)
    );
    assert_eq!(host.sign(&earlier, WRONG_PIN), Err(Code::WrongPin));
    assert_eq!(host.sign(&earlier, PIN), Err(Code::PasskeyNeeded));
    assert_eq!(
        reset(&mut host, &earlier, None, TAKEN),
        Err(Code::PasskeyNeeded)
    );
    bind(&mut host, &earlier, PIN, None, &own).unwrap();
    assert_eq!(
        unbind(&mut host, &earlier, Some(&own)),
        Err(Code::PasskeyNeeded)
    );
    for key in [
        earlier.clone(),
        host.try_enrol("demo", Some(own.passkey())).unwrap(),
    ] {
        host.sign_with(&key, PIN, Some(&own)).unwrap();
    }

    let mut intent = earlier.intent(SignatureType::Raw);
    intent.certificate_id = CertificateId::one_time(Default::default());
    let mut grant = host.grant(
        &earlier.account,
        Purpose::SignOnce,
        &BindingSecret::random(),
    );
    grant.intent = Some(intent.digest());
    let Request::InitiateEnrolment(mut once) = host.initiation(&earlier.account, &grant) else {
        unreachable!()
    };
    once.intent = Some(intent);
    assert_eq!(
        host.ask::<Value>(Request::InitiateEnrolment(once)),
        Err(Code::PasskeyNeeded)
    );
}

#[test]
fn catch_up_suspends_a_key_whose_passkey_the_backup_lacks() {
    let demo = Demo::ttp();
    let kms = Hostile::new(&demo);
    let key = kms.enrol(&demo.users[0]);
    demo.run("muhar-sam backup --out sam.backup").ok();

    let login = kms.login(&demo.users[0], Purpose::BindPasskey);
    let pin: Pin = harness::PIN.parse().unwrap();
    let passkeys = PasskeyPart {
        assertion: None,
        new: Some(Authenticator::default().passkey()),
    };
    let (ceremony, request) = kms.key_request_with(&key, &login, passkeys, |nonce, binding| {
        KeyAction::BindPasskey(pin.key_verifier(&key.key_id).prove(nonce, binding))
    });
    kms.call(ceremony, request).unwrap();
    assert_eq!(kms.sign(&key, harness::PIN), Err(Code::WrongPasskey));
    crate::audit::export_to(&demo, "sam.toml", "kept");

    let demo = demo.reopen(|demo| {
        demo.lose_database("sam");
        let restored = demo.with_officers("muhar-sam restore sam.backup --catch-up kept", &[1, 2]);
        harness::assert_holds(
            &restored.stderr,
            "the passkey that its holder bound is lost",
        );
    });
    assert_eq!(
        Hostile::new(&demo).sign(&key, harness::PIN),
        Err(Code::Suspended)
    );
}
