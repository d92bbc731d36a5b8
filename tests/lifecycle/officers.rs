//! The ceremony, the charter, and officers' orders.

use muhar_protocol::api::Code;
use muhar_protocol::{KeyAction, Purpose};
use serde_json::json;

use super::{assert_logs_verify, sign};
use crate::harness::officers::passphrase;
use crate::harness::{Demo, Hostile, PIN, assert_holds, eventually};

#[test]
fn trust_changes_only_with_a_quorum_and_cannot_be_edited_or_put_back() {
    let demo = Demo::ttp();
    let kms = Hostile::new(&demo);
    let key = kms.enrol(&demo.users[0]);
    let first = demo.sql("sam", "SELECT signed FROM charter");
    demo.edit("ceremony.toml", "\"ttp\"", "\"ca\"");
    demo.crash("sam");
    assert_eq!(kms.sign(&key, PIN), Ok(()));

    let order = demo.order("sam", "amend", &[1, 1]);
    let apply = |program: &str| demo.run(&format!("{program} apply {order}"));
    assert_holds(
        &demo.run(&format!("muhar officer show {order}")).ok(),
        "+ Hosting     ca",
    );
    apply("muhar-sam").fails_with("1 of the 2");
    demo.run_with(
        &format!("muhar officer sign {order} --key officers/officer3.key --passphrase-stdin"),
        passphrase(2),
    )
    .fails_with("passphrase for officer3 is wrong");
    demo.sign_order(&order, 3).ok();
    apply("muhar kyc").fails_with("another service");
    assert_holds(&apply("muhar-sam").ok(), "revision 2");
    apply("muhar-sam").fails_with("since changed");
    eventually("the running SAM to follow", || {
        (kms.sign(&key, PIN) == Err(Code::BadGrant)).then_some(())
    });
    assert_eq!(
        demo.audit("sam", "charter_amended")[0]["officers"],
        json!(["officer1", "officer3"])
    );
    assert_eq!(demo.audit("sam", "order_refused").len(), 2);

    // The running SAM stops, and no new one starts.
    let (second, running) = (
        demo.sql("sam", "SELECT signed FROM charter"),
        demo.pid("sam"),
    );
    // The demo's restarts would log in to the token at the same moment as this test's starts.
    demo.run("mv sam.toml hidden.toml").ok();
    for (charter, complaint) in [
        (first, "older than the token's anchor"),
        (
            demo.sql("kyc", "SELECT signed FROM charter"),
            "not signed by this token",
        ),
    ] {
        demo.sql("sam", &format!("UPDATE charter SET signed = '{charter}'"));
        eventually("the SAM to stop", || {
            (demo.pid("sam") != running).then_some(())
        });
        demo.run("muhar-sam --config hidden.toml")
            .fails_with(complaint);
    }
    demo.sql("sam", &format!("UPDATE charter SET signed = '{second}'"));
    demo.run("mv hidden.toml sam.toml").ok();
    assert_logs_verify(&demo);
}

#[test]
fn one_officer_suspends_resumes_and_revokes_and_each_order_works_once() {
    let demo = Demo::ttp();
    let (kms, user) = (Hostile::new(&demo), &demo.users[0]);
    let key = kms.enrol(user);
    let about = format!("demo1 {}", key.certificate_id);
    let published = |part: &str| demo.wait_for_ocsp(&key.certificate, part);
    demo.carry_out("sam", &format!("suspend {about}"), &[])
        .fails_with("0 of the 1");
    demo.carry_out(
        "sam",
        &format!("suspend demo2 {}", key.certificate_id),
        &[1],
    )
    .fails_with("no such key");

    let session = kms.authenticate(&key, PIN).unwrap();
    demo.carry_out("sam", &format!("suspend {about}"), &[2])
        .ok();
    assert_eq!(
        kms.refusal(muhar_protocol::CeremonyId::random(), key.perform(session)),
        Some(Code::Suspended)
    );
    let (ceremony, reset) = kms.key_request(&key, &kms.login(user, Purpose::ResetPin), |_, _| {
        KeyAction::ResetPin(PIN.parse().unwrap())
    });
    assert_eq!(kms.refusal(ceremony, reset), Some(Code::Suspended));
    assert_holds(
        &demo.run("muhar-sam keys demo1").ok(),
        &format!("{}  suspended", key.certificate_id),
    );
    published("certificateHold");

    let resume = format!(
        "muhar-sam apply {}",
        demo.order("sam", &format!("resume {about}"), &[3])
    );
    demo.run(&resume).ok();
    assert_eq!(kms.sign(&key, PIN), Ok(()));
    published(": good");
    demo.carry_out("sam", &format!("suspend {about}"), &[2])
        .ok();
    demo.run(&resume).fails_with("carried out before");

    demo.carry_out(
        "sam",
        &format!("revoke {about} --reason privilege-withdrawn"),
        &[1],
    )
    .ok();
    assert_eq!(kms.sign(&key, PIN), Err(Code::UnknownKey));
    eventually("the CA", || {
        demo.run("muhar ca list demo1")
            .ok()
            .contains("revoked")
            .then_some(())
    });
    assert_logs_verify(&demo);
}

#[test]
fn new_officers_can_restore_and_former_ones_can_neither_restore_nor_order() {
    let demo = Demo::ttp();
    demo.enrol(&demo.users[0], "");
    for officer in [4, 5] {
        demo.run_with(
            &format!("muhar officer new officer{officer} --dir officers --passphrase-stdin"),
            passphrase(officer),
        )
        .ok();
    }
    demo.edit(
        "ceremony.toml",
        "officer1.pub\"",
        "officer4.pub\", \"officers/officer5.pub\"",
    );
    demo.edit("ceremony.toml", "threshold = 2", "threshold = 3");
    demo.carry_out("sam", "amend", &[1, 2]).ok();
    demo.sign_order(&demo.order("sam", "rotate", &[]), 1)
        .fails_with("not one of the charter's officers");
    demo.carry_out("sam", "rotate", &[4, 5])
        .fails_with("2 of the 3");

    let demo = demo.reopen(|demo| {
        demo.lose_token("sam", "sam.toml");
        demo.with_officers("muhar-sam restore", &[4, 5])
            .fails_with("shares of 3 officers");
        demo.with_officers("muhar-sam restore", &[1, 4, 5])
            .fails_with("not one of the charter's officers");
        demo.with_officers("muhar-sam restore", &[4, 4, 5])
            .fails_with("given twice");
        demo.with_officers("muhar-sam restore", &[5, 3, 4]).ok();
    });
    sign(&demo, &demo.users[0], PIN);
    assert_logs_verify(&demo);
}

#[test]
fn faulty_ceremony_file_is_refused_before_anything_is_made() {
    let demo = Demo::ttp();
    demo.without("sam", || {
        demo.lose_token("sam", "sam.hidden");
        let attempt =
            |file: &str| demo.run(&format!("muhar-sam ceremony {file} --config sam.hidden"));
        attempt("ceremony.toml").fails_with("already in use");
        demo.lose_database("sam");
        attempt("ceremony.toml").fails_with("identity_file");
        demo.run("rm sam/identity.pem").ok();
        for (old, new, complaint) in [
            ("threshold = 2", "threshold = 4", "from 2 to 3"),
            ("threshold = 2", "threshold = 1", "from 2 to 3"),
            ("threshold", "treshold", "key `treshold`"),
            ("officer2.pub", "officer1.pub", "there twice"),
            (
                "officer2.pub",
                "officer2.key",
                "not an officer's public file",
            ),
            ("ca/issuing.pem", "asp/cert.pem", "not a CA's"),
            ("kyc/identity.pem", "asp/key.pem", "sam.kyc_key"),
            ("[\"kms/link.pem\"]", "[]", "1 to 64"),
        ] {
            attempt(&demo.variant("ceremony.toml", old, new)).fails_with(complaint);
        }

        let transcript = attempt("ceremony.toml").ok();
        let identity = demo
            .run("openssl pkey -pubin -in sam/identity.pem -outform DER")
            .bytes();
        assert_holds(
            &transcript,
            &format!(
                "muhar-sam-identity-1     P-256    {}",
                hex::encode(muhar_pki::sha256(&identity))
            ),
        );
        assert_eq!(
            demo.run("muhar-sam transcript --config sam.hidden").ok(),
            transcript
        );
    });
}

#[test]
fn officers_key_file_opens_only_with_its_present_passphrase() {
    let demo = Demo::ttp();
    let new = |name: &str, passphrase: &str| {
        demo.run_with(
            &format!("muhar officer new {name} --dir officers --passphrase-stdin"),
            passphrase,
        )
    };
    new("officer1", "a long enough passphrase").fails_with("never overwrites");
    new("fresh", "short").fails_with("12 to 1,024");
    assert!(!demo.path("officers/fresh.key").exists());
    let order = demo.order("sam", "rotate", &[]);
    demo.run_with(
        "muhar officer passphrase officers/officer1.key --passphrase-stdin",
        passphrase(1) + "cafe\u{301} in the morning\r\n",
    )
    .ok();
    demo.sign_order(&order, 1).fails_with("is wrong");
    demo.run_with(
        &format!("muhar officer sign {order} --key officers/officer1.key --passphrase-stdin"),
        "caf\u{e9} in the morning",
    )
    .ok();
}

#[test]
fn quorum_that_puts_its_own_kyc_key_into_the_charter_still_cannot_set_a_pin() {
    use muhar_custody::Identity;
    use muhar_pki::{KeyAlgorithm, PrivateKey};
    use muhar_protocol::{BindingSecret, Blob, Grant, GrantId, Succession, Unsigned};

    let demo = Demo::ttp();
    let kms = Hostile::new(&demo);
    let (key, theirs) = (
        kms.enrol(&demo.users[0]),
        PrivateKey::generate(KeyAlgorithm::P256).unwrap(),
    );
    // They can say that their key succeeds the real one, or the real one theirs. Neither counts.
    let mut identity = Identity::read(&demo.path("kyc/identity.pem")).unwrap();
    identity.keys.insert(0, theirs.public_key().clone());
    for order in [[0, 1], [1, 0]] {
        let [old, new] = order.map(|at| Blob(identity.keys[at].to_der()));
        let word = Unsigned::new(&Succession(old, new));
        let signature = theirs.sign(&word.digest()).unwrap();
        identity.successions.push(word.finish(signature));
    }
    let file = demo.file(identity.to_pem().unwrap());
    demo.edit("ceremony.toml", "kyc/identity.pem", &file);
    let order = demo.order("sam", "amend", &[1, 2]);
    demo.run(&format!("muhar-sam apply {order}")).ok();
    demo.crash("sam");

    let (secret, purpose) = (BindingSecret::random(), Purpose::ResetPin);
    let grant = Unsigned::new(&Grant {
        id: GrantId::random(),
        username: key.username.clone(),
        purpose,
        factors: vec![muhar_protocol::Factor::Pin, muhar_protocol::Factor::Totp],
        intent: None,
        expires: jiff::Timestamp::MAX,
        binding: secret.binding(),
    });
    let signature = theirs.sign(&grant.digest()).unwrap();
    let login = crate::harness::hostile::Login {
        secret,
        grant: grant.finish(signature),
        kyc_response: None,
    };
    let (ceremony, reset) = kms.key_request(&key, &login, |_, _| {
        KeyAction::ResetPin("the officers' PIN".parse().unwrap())
    });
    assert_eq!(kms.refusal(ceremony, reset), Some(Code::CertificateInvalid));
    assert_eq!(kms.sign(&key, PIN), Ok(()));

    // Nor does an order carry the wrapped keys or the shares to their machines.
    let decode = |text: &serde_json::Value| -> serde_json::Value {
        serde_json::from_slice(
            &demo
                .run_with("openssl base64 -d -A", text.as_str().unwrap())
                .bytes(),
        )
        .unwrap()
    };
    let file: serde_json::Value = demo.read(&order).parse().unwrap();
    let shown = decode(&decode(&file["order"])["charter"]["body"]);
    assert_eq!([&shown["keys"], &shown["escrows"]], [&json!([]); 2]);
}
