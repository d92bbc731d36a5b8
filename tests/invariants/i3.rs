use jiff::{SignedDuration, Timestamp};
use muhar_pki::{CertificateDraft, CsrDraft, KeyAlgorithm, PrivateKey, Role, csr_public_key};
use muhar_protocol::api::{Code, ConfirmCertificate, GenerateCertificate};
use muhar_protocol::*;

use crate::harness::{Demo, Hostile, PIN};

fn forge<T: Statement>(key: &PrivateKey, statement: &T) -> Signed<T> {
    let unsigned = Unsigned::new(statement);
    let signature = key.sign(&unsigned.digest()).unwrap();
    unsigned.finish(signature)
}

#[test]
pub(super) fn i3_no_back_door_through_enrolment() {
    let demo = Demo::ttp();
    let (kms, victim, accomplice) = (Hostile::new(&demo), &demo.users[0], &demo.users[1]);
    let own_key = PrivateKey::generate(KeyAlgorithm::P256).unwrap();
    let soon = Timestamp::now() + SignedDuration::from_mins(5);

    // The SAM makes a key only for the account's own, unused, two-factor grant.
    let (victims, accomplices) = (kms.begin_enrolment(victim), kms.begin_enrolment(accomplice));
    let forged = Grant {
        id: GrantId::random(),
        username: victim.username.clone(),
        purpose: Purpose::Enrol,
        factors: vec![Factor::Pin, Factor::Totp],
        intent: None,
        expires: soon,
        binding: BindingSecret::random().binding(),
    };
    let (for_signing, anothers) = (
        kms.login(victim, Purpose::Sign),
        kms.login(accomplice, Purpose::Enrol),
    );
    for grant in [
        &forge(&own_key, &forged),
        &for_signing.grant,
        &anothers.grant,
        &victims.login.grant,
    ] {
        assert_eq!(
            kms.initiate(CeremonyId::random(), victim, grant).err(),
            Some(Code::BadGrant)
        );
    }

    // The CA puts the victim's name only on the key that the SAM made for the victim.
    let csr = CsrDraft::new(Default::default(), own_key.public_key());
    let signature = own_key.sign(&csr.digest().unwrap()).unwrap();
    let own_csr = Blob(csr.finish(&signature).unwrap());
    let own_attestation = KeyAttestation {
        is_one_time: false,
        username: victim.username.clone(),
        key_id: KeyId::random(),
        public_key: Digest::of(&own_key.public_key().to_der()),
        grant: GrantId::random(),
        expires: soon,
    };
    let (honest, theirs) = (|| victims.generate.clone(), || accomplices.generate.clone());
    let renamed = theirs().kyc_response.replace("Demo User 2", "Demo User 1");
    for (request, code) in [
        (
            GenerateCertificate {
                csr: own_csr.clone(),
                ..honest()
            },
            Code::BadAttestation,
        ),
        (
            GenerateCertificate {
                csr: own_csr,
                attestation: forge(&own_key, &own_attestation),
                ..honest()
            },
            Code::BadAttestation,
        ),
        (
            GenerateCertificate {
                csr: theirs().csr,
                attestation: theirs().attestation,
                ..honest()
            },
            Code::BadAttestation,
        ),
        (
            GenerateCertificate {
                kyc_response: honest().kyc_response,
                ..theirs()
            },
            Code::BadGrant,
        ),
        (
            GenerateCertificate {
                kyc_response: renamed,
                ..theirs()
            },
            Code::BadGrant,
        ),
        (
            GenerateCertificate {
                kyc_response: anothers.kyc_response.unwrap(),
                ..theirs()
            },
            Code::BadGrant,
        ),
    ] {
        assert_eq!(kms.refusal(victims.ceremony, request), Some(code));
    }
    assert_eq!(demo.sql("ca", "SELECT count(*) FROM certificates"), "0");
    let certificate = kms.certify(&victims);
    assert_eq!(
        kms.refusal(victims.ceremony, honest()),
        Some(Code::BadAttestation)
    );

    // The KMS cannot put its own PIN on the victim's key, or confirm it in the victim's place.
    let accept = |certificate: &Blob, secret, pin| {
        kms.refusal(
            victims.ceremony,
            kms.acceptance(&victims, certificate, secret, pin),
        )
    };
    assert_eq!(
        accept(&certificate, &accomplices.login.secret, PIN),
        Some(Code::BadGrant)
    );
    let receipt = EnrolmentReceipt {
        username: victim.username.clone(),
        key_id: victims.key.key_id,
        certificate_id: CertificateId::of(&certificate),
    };
    let confirm = ConfirmCertificate {
        receipt: forge(&own_key, &receipt),
    };
    assert_eq!(
        kms.refusal(victims.ceremony, confirm),
        Some(Code::BadAttestation)
    );

    // Nor can it get the victim to accept a certificate for another key, or of its own making.
    let key = csr_public_key(&victims.key.csr).unwrap();
    let issuer = muhar_pki::Certificate::read(&demo.path("ca/issuing.pem")).unwrap();
    let draft = CertificateDraft::new(
        Role::Subscriber,
        Default::default(),
        &key,
        Some(&issuer),
        Timestamp::now(),
        soon,
    )
    .unwrap();
    let signature = own_key.sign(&draft.digest().unwrap()).unwrap();
    let home_made = Blob(draft.finish(&signature).unwrap().der().into());
    let secret = &victims.login.secret;
    assert_eq!(accept(&home_made, secret, PIN), Some(Code::BadCertificate));
    assert_eq!(
        accept(&kms.certify(&accomplices), secret, PIN),
        Some(Code::BadCertificate)
    );
    assert_eq!(accept(&certificate, secret, "123456"), Some(Code::WeakPin));
    assert_eq!(demo.sql("sam", "SELECT count(*) FROM keys"), "0");

    // The honest acceptance works, once: it cannot be used again as a PIN reset.
    assert_eq!(accept(&certificate, secret, PIN), None);
    assert_eq!(
        accept(&certificate, secret, "another PIN"),
        Some(Code::Expired)
    );
}

#[test]
pub(super) fn i3_no_back_door_through_reset_or_revocation() {
    use muhar_protocol::api::{GetNotices, ManageKey, NotifyCa};
    use muhar_protocol::{KeyAction, Reason};

    let demo = Demo::start("--hosting ttp --users 4");
    let kms = Hostile::new(&demo);
    let keys: Vec<_> = demo.users[..3].iter().map(|user| kms.enrol(user)).collect();
    let reset = |_: &_, _: &_| KeyAction::ResetPin("the KMS's own PIN".parse().unwrap());
    let refusal = |(ceremony, request): (_, ManageKey)| kms.refusal(ceremony, request);

    // A grant for another account, for a lesser purpose, or for another client's secret.
    let own = kms.login(&demo.users[3], Purpose::ResetPin);
    assert_eq!(
        refusal(kms.key_request(&keys[0], &own, reset)),
        Some(Code::BadGrant)
    );
    let portal = kms.login(&demo.users[0], Purpose::Portal);
    assert_eq!(
        refusal(kms.key_request(&keys[0], &portal, reset)),
        Some(Code::BadGrant)
    );
    let mut stolen = kms.login(&demo.users[1], Purpose::ResetPin);
    stolen.secret = BindingSecret::random();
    assert_eq!(
        refusal(kms.key_request(&keys[1], &stolen, reset)),
        Some(Code::BadGrant)
    );

    // The holder's own request cannot be turned on another key, or be used twice.
    let login = kms.login(&demo.users[2], Purpose::ResetPin);
    let revoke = |_: &_, _: &_| KeyAction::Revoke(Reason::KeyCompromise);
    assert_eq!(
        refusal(kms.key_request(&keys[2], &login, revoke)),
        Some(Code::BadGrant)
    );
    let (ceremony, request) = kms.key_request(&keys[2], &login, reset);
    let (username, certificate_id) = (keys[0].username.clone(), keys[0].certificate_id);
    assert_eq!(
        refusal((
            ceremony,
            ManageKey {
                username,
                certificate_id,
                ..request
            }
        )),
        Some(Code::Expired)
    );
    for key in &keys {
        assert_eq!(kms.sign(key, PIN), Ok(()));
    }
    assert_eq!(refusal(kms.key_request(&keys[2], &login, reset)), None);
    assert_eq!(
        refusal(kms.key_request(&keys[2], &login, reset)),
        Some(Code::BadGrant)
    );

    // The CA hears only the SAM, and an old notice does not undo a newer one.
    demo.without("kms", || {
        let notice = |verb: &str| {
            demo.carry_out(
                "sam",
                &format!("{verb} demo1 {}", keys[0].certificate_id),
                &[1],
            )
            .ok();
            kms.call(CeremonyId::random(), GetNotices {})
                .unwrap()
                .notices
                .remove(0)
        };
        let (resumed, suspended) = (notice("resume"), notice("suspend"));
        let mut forged = serde_json::json!(suspended);
        forged["signature"] = serde_json::json!(resumed)["signature"].clone();
        let notify = |notice| kms.refusal(CeremonyId::random(), NotifyCa { notice });
        assert_eq!(
            notify(serde_json::from_value(forged).unwrap()),
            Some(Code::BadAttestation)
        );
        assert!(demo.ocsp(&keys[0].certificate).contains(": good"));
        assert_eq!([notify(suspended), notify(resumed)], [None, None]);
        assert!(demo.ocsp(&keys[0].certificate).contains("certificateHold"));
    });
}
