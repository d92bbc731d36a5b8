//! Certificates that end while the services run.

use jiff::{SignedDuration, Timestamp};
use muhar_pki::{Certificate, CertificateDraft, PrivateKey, Role};
use serde_json::json;

use crate::harness::asp::{ALL_KINDS, LEASE};
use crate::harness::responder::fetch;
use crate::harness::{Asp, Demo, PIN, assert_holds, eventually};

/// The same name and key as in a file, from another issuer and for another time.
pub(super) fn recertify(demo: &Demo, file: &str, start: Timestamp, end: Timestamp) -> String {
    let [old, issuer] =
        [file, "asp/cert.pem"].map(|file| Certificate::read(&demo.path(file)).unwrap());
    let (subject, key) = (old.subject().clone(), old.public_key());
    let draft = CertificateDraft::new(Role::MessageSigner, subject, key, Some(&issuer), start, end)
        .unwrap();
    let signer = PrivateKey::read(&demo.path("asp/key.pem")).unwrap();
    let signature = signer.sign(&draft.digest().unwrap()).unwrap();
    draft.finish(&signature).unwrap().to_pem()
}

/// Leaves the service with an expired certificate, and the good one back in its file.
fn let_expire(demo: &Demo, service: &str, file: &str) {
    let good = demo.read(file);
    // A busy machine may take longer to reload than the certificate lasts.
    let end = [3, 10, 40].into_iter().find_map(|seconds| {
        let end = Timestamp::now() + SignedDuration::from_secs(seconds);
        demo.write(file, recertify(demo, file, Timestamp::now(), end));
        demo.reload(service).then_some(end)
    });
    demo.write(file, good);
    eventually("the end", || {
        (Timestamp::now() > end.unwrap()).then_some(())
    });
}

#[test]
fn expired_certificate_signs_nothing_costs_the_signer_nothing_and_a_new_one_mends_it() {
    let demo = Demo::start("--hosting ca");
    let (asp, user) = (Asp::new(&demo), &demo.users[0]);
    let mut one_time = Asp::new(&demo);
    one_time.one_time = Some("ECDSA");
    demo.enrol(user, "");
    let (txn, once) = (asp.begin(&ALL_KINDS), one_time.begin(&ALL_KINDS));
    let used_codes = || demo.sql("kyc", "SELECT count(*) FROM used_codes");
    let assert_refused = |words: String, other: &crate::harness::User| {
        let (before, otp) = (
            used_codes(),
            other.code_at(Timestamp::now().as_second() as u64 + 30),
        );
        let secrets = json!({ "pin": PIN, "kyc_pin": other.kyc_pin, "otp": otp });
        demo.signer(&words, other.username.as_str(), secrets)
            .fails_with("unavailable");
        assert_eq!(used_codes(), before);
    };
    let assert_cannot_sign = |cause: &str| {
        assert_refused(format!("approve --txnref {}", txn.txnref), user);
        assert_refused(format!("approve --txnref {}", once.txnref), &demo.users[1]);
        assert_holds(&demo.read("run/kms.log"), cause);
    };

    let_expire(&demo, "kms", "kms/esp.pem");
    assert_cannot_sign("esp.certificate is valid only from");
    let request = asp.signed(&asp.template(&[LEASE]));
    let (status, _, text) =
        asp.fetch(asp.request("/remote/1.0/sign", "application/xml", request.clone()));
    assert_eq!((status, &*text), (503, "the ESP's certificate has expired"));
    assert!(demo.reload("kms"));
    assert_eq!(asp.post("sign", request).error(), None);

    let_expire(&demo, "ca", "ca/tsa.pem");
    assert_cannot_sign("timestamp.url");
    assert_holds(
        &demo.read("run/ca.log"),
        "the timestamping key's chain is out of date",
    );

    let_expire(&demo, "ca", "ca/issuing.pem");
    let url = demo.setting("ca", "authority", "url");
    let published = |name: &str| fetch(&format!("{url}/{name}"), b"");
    assert_eq!(
        (published("issuing.crl").0, published("root.crl").0),
        (503, 200)
    );
    assert!(demo.reload("ca"));
    let issuer = Certificate::read(&demo.path("ca/issuing.pem")).unwrap();
    assert_eq!(published("issuing.cer").1, issuer.der());

    let (chain, now) = (demo.read("ca-chain.pem"), Timestamp::now());
    let ended = recertify(
        &demo,
        "ca/issuing.pem",
        now,
        now - SignedDuration::from_secs(1),
    );
    demo.write("ca-chain.pem", demo.read("asp/cert.pem") + &ended);
    assert!(demo.reload("kms"));
    assert_cannot_sign("trust.ca_chain");
    assert_refused("renew".into(), &demo.users[1]);
    demo.write("ca-chain.pem", chain);
    assert!(demo.reload("kms"));

    assert!(demo.audit("kms", "attempt_failed").is_empty());
    demo.approve(user, &txn, "", PIN).ok();
    asp.assert_signed(&asp.status(&txn), &ALL_KINDS);
}
