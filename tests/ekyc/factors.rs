//! Second factors (eSign 3.3, 4.3). The browser's tests have passkeys.

use std::sync::{Arc, Mutex};

use axum::http::{HeaderMap, Uri};
use jiff::{SignedDuration, Timestamp};
use muhar_pki::{PrivateKey, sha256};
use muhar_protocol::api::Code;
use muhar_protocol::{BindingSecret, Blob, Digest, KycLogin, Purpose, SecondFactor, to_be_signed};
use serde_json::{Value, json};

use super::one_time::asp;
use super::people::{Person, code_after, inbox, other_than, signing_code, sms_code};
use crate::harness::asp::{LEASE, SIGNATURE, base64, ist, with};
use crate::harness::{Demo, Hostile, PIN, User, assert_holds, clock, eventually, relay, responder};

const MOBILE: &str = "0000000001";

fn both(user: &User) -> Value {
    json!({ "kyc_pin": user.kyc_pin, "otp": user.code() })
}

#[test]
fn sms_code_is_sent_once_a_minute_and_works_once_for_its_purpose() {
    let demo = Demo::start("--hosting ca");
    let (kms, user) = (Hostile::new(&demo), &demo.users[0]);
    let code = sms_code(&demo, "demo1", MOBILE, "enrol");
    assert_holds(&inbox(&demo, MOBILE)[0], "to get a certificate");
    let answers = ["demo1", "nobody"].map(|name| {
        demo.signer("send-code --purpose revoke", name, json!({}))
            .stderr
    });
    assert_eq!(answers[0], answers[1]);
    sms_code(&demo, "demo2", "0000000002", "portal");
    assert_eq!(inbox(&demo, MOBILE).len(), 1);

    for (purpose, pin, code) in [
        (Purpose::Revoke, &*user.kyc_pin, &code),
        (Purpose::Enrol, PIN, &code),
        (Purpose::Enrol, &user.kyc_pin, &other_than(&code)),
    ] {
        assert_eq!(
            kms.try_login(&user.username, purpose, pin, code).err(),
            Some(Code::NotAuthenticated)
        );
    }
    let enrol = || {
        demo.try_enrol(
            user,
            "",
            json!({ "kyc_pin": user.kyc_pin, "otp": code, "pin": PIN }),
        )
    };
    enrol().ok();
    enrol().fails_with("not accepted");

    // A code that was used frees the next at once.
    let txn = crate::harness::Asp::new(&demo).begin(&[LEASE]);
    let unknown = base64(format!("other|{}", txn.res_code));
    demo.signer(
        &format!("send-code --purpose sign --txnref {unknown}"),
        "demo1",
        json!({}),
    )
    .fails_with("");
    let code = signing_code(&demo, "demo1", MOBILE, "sign", &txn);
    demo.signer(
        &format!("approve --txnref {}", txn.txnref),
        "demo1",
        json!({ "pin": PIN, "otp": code }),
    )
    .ok();
    let sent: Vec<_> = demo
        .audit("kyc", "code_sent")
        .iter()
        .map(|entry| format!("{} {}", entry["purpose"], entry["factor"]))
        .collect();
    assert_eq!(
        sent,
        [r#""enrol" "sms""#, r#""portal" "sms""#, r#""sign" "sms""#]
    );
}

#[test]
fn stranger_with_no_transaction_cannot_pause_signing() {
    let demo = Demo::start("--hosting ca");
    let (kms, asp, user) = (Hostile::new(&demo), asp(&demo, "ECDSA"), &demo.users[0]);
    for purpose in [Purpose::Sign, Purpose::SignOnce, Purpose::Enrol].repeat(5) {
        let (username, code) = (user.username.clone(), user.code_at(0).parse().unwrap());
        let (ceremony, _, login) = kms
            .seal_for_kyc(&username, |nonce| KycLogin {
                intent: (purpose == Purpose::SignOnce).then(Digest::random),
                ..KycLogin::new(
                    username.clone(),
                    purpose,
                    BindingSecret::random(),
                    None,
                    code,
                    nonce,
                )
            })
            .unwrap();
        let body =
            json!({ "ceremony": ceremony, "username": username, "login": login }).to_string();
        let status = asp
            .fetch(asp.request("/signer/1/portal/authenticate", "application/json", body))
            .0;
        assert_eq!(status, if purpose.is_signing() { 400 } else { 403 });
    }
    kms.login(user, Purpose::Sign);
    demo.approve_once(user, &asp.begin(&[LEASE]), "").ok();
}

#[test]
fn gateway_and_relay_get_what_their_settings_describe_and_failures_are_logged() {
    let (demo, calls) = (Demo::ttp(), Arc::new(Mutex::new(Vec::new())));
    let shared = calls.clone();
    let gateway = responder::serve(axum::Router::new().fallback(
        async move |uri: Uri, headers: HeaderMap, body: String| {
            let answer = if body.contains(MOBILE) {
                "queued"
            } else {
                "no credit"
            };
            shared
                .lock()
                .unwrap()
                .push((uri.to_string(), headers["authkey"].clone(), body));
            answer
        },
    ));
    demo.write("sms.key", "\u{feff}k&y\r\n");
    demo.edit(
        "kyc.toml",
        &demo.setting("kyc", "sms", "url"),
        &format!("{gateway}/send?key={{secret}}"),
    );
    demo.edit(
        "kyc.toml",
        r#"form = "to={mobile}&text={text}""#,
        r#"json = '{"to":"{to}","sms":{"text":"{text}","id":"{template}"}}'
        headers = { authkey = "{secret}" }
        secret_file = "sms.key"
        expect = "queued"
        code_text = 'OTP "{code}" to {purpose}'
        code_template = "1107""#,
    );
    let smtp = demo.setting("kyc", "email", "server");
    demo.edit(
        "kyc.toml",
        &smtp,
        &format!("localhost:{}", relay::with_tls(&demo, &smtp).port()),
    );
    demo.edit(
        "kyc.toml",
        "security = \"none\"",
        "security = \"tls\"\nca_certificate = \"tls-ca.pem\"",
    );
    demo.crash("kyc");

    demo.signer("send-code --purpose portal", "demo1", json!({}))
        .ok();
    let (uri, key, body) = eventually("the gateway's call", || calls.lock().unwrap().pop());
    let body: Value = body.parse().unwrap();
    let code = &body["sms"]["text"].as_str().unwrap()[5..11];
    assert_eq!((&*uri, key.to_str().unwrap()), ("/send?key=k%26y", "k&y"));
    assert_eq!(
        body,
        json!({ "to": "910000000001", "sms": { "text": format!("OTP \"{code}\" to log in to your portal"), "id": "1107" } })
    );
    demo.signer("certificates", "demo1", json!({ "otp": code }))
        .ok();
    demo.signer("send-code --purpose portal", "demo2", json!({}))
        .ok();
    eventually("the failure's entry", || {
        demo.audit("kyc", "code_sent")
            .into_iter()
            .find(|entry| entry["outcome"] == "unavailable")
    });
    assert_holds(&demo.read("run/kyc.log"), "sms.expect");

    let mail = |user| {
        Person::holder(&demo, user).manage("begin-email", json!({ "address": "a@demo.example" }))
    };
    code_after(&demo, "a@demo.example", || mail(&demo.users[0]).unwrap());
    // A server that offers no STARTTLS is sent nothing.
    demo.edit("kyc.toml", &demo.setting("kyc", "email", "server"), &smtp);
    demo.edit("kyc.toml", "security = \"tls\"", "");
    demo.crash("kyc");
    assert_holds(&mail(&demo.users[1]).unwrap_err(), "could not be sent");
    assert_eq!(inbox(&demo, "a@demo.example").len(), 1);
}

#[test]
fn factors_are_added_and_removed_only_after_two_factor_authentication() {
    let demo = Demo::ttp();
    let (kms, user, address) = (Hostile::new(&demo), &demo.users[0], "holder@demo.example");
    let mut outsider = Person::new(&demo, "demo1");
    outsider.secret = kms
        .try_login(
            &user.username,
            Purpose::Portal,
            "",
            &sms_code(&demo, "demo1", MOBILE, "portal"),
        )
        .unwrap()
        .secret;
    assert_holds(
        &outsider.manage("begin-totp", json!({})).unwrap_err(),
        "log in again",
    );
    outsider.secret = Person::holder(&demo, &demo.users[1]).secret;
    assert_holds(
        &outsider
            .manage("remove", json!({ "factor": "totp" }))
            .unwrap_err(),
        "log in again",
    );
    assert_eq!(
        kms.try_login(&user.username, Purpose::Manage, "", &user.code_at(0))
            .err(),
        Some(Code::NotAuthenticated)
    );

    let holder = Person::holder(&demo, user);
    let begin = json!({ "manage": { "begin-email": { "address": address } } });
    assert_eq!(
        holder.errand(begin, b"", false).err(),
        Some(Code::BadEnvelope)
    );
    assert!(
        holder
            .manage(
                "begin-email",
                json!({ "address": "a@demo.example\r\nBcc: b@demo.example" })
            )
            .is_err()
    );
    let code = code_after(&demo, address, || {
        holder
            .manage("begin-email", json!({ "address": address }))
            .unwrap()
    });
    assert_holds(
        &holder
            .manage("add", json!({ "email": { "code": other_than(&code) } }))
            .unwrap_err(),
        "not right",
    );
    assert_eq!(demo.audit("kyc", "factor_refused").len(), 1);
    assert_eq!(
        holder
            .manage("add", json!({ "email": { "code": code } }))
            .unwrap()["email"],
        address
    );
    let by_email = || {
        code_after(&demo, address, || {
            demo.signer("send-code --purpose portal --by email", "demo1", json!({}))
                .ok()
        })
    };
    assert_holds(
        &format!(
            "{:?}",
            kms.try_login(&user.username, Purpose::Portal, "", &by_email())
                .unwrap()
                .grant
                .unverified()
        ),
        "[Email]",
    );

    let secret = holder.manage("begin-totp", json!({})).unwrap()["secret"].clone();
    let renewed: User = serde_json::from_value(
        json!({ "username": "demo1", "kyc_pin": user.kyc_pin, "totp_secret": secret }),
    )
    .unwrap();
    let first = renewed.code();
    holder
        .manage("add", json!({ "totp": { "code": first } }))
        .unwrap();
    let works = |code: &str| {
        kms.try_login(&user.username, Purpose::Portal, "", code)
            .is_ok()
    };
    assert_eq!(
        [first, user.code(), renewed.code()].map(|code| works(&code)),
        [false, false, true]
    );

    let on_its_way = by_email();
    assert_holds(
        &holder
            .manage("remove", json!({ "factor": "sms" }))
            .unwrap_err(),
        "as long as the account",
    );
    for factor in ["email", "totp"] {
        holder
            .manage("remove", json!({ "factor": factor }))
            .unwrap();
    }
    assert!(!works(&on_its_way));
    assert_eq!(
        ["factor_added", "factor_removed"].map(|event| demo.audit("kyc", event).len()),
        [2, 2]
    );

    let (user, holder) = (&demo.users[2], Person::holder(&demo, &demo.users[2]));
    demo.signer(
        "change-kyc-pin",
        "demo3",
        json!({ "kyc_pin": user.kyc_pin, "otp": user.code(), "new_pin": PIN }),
    )
    .ok();
    assert_holds(
        &holder.manage("show", json!({})).unwrap_err(),
        "log in again",
    );
}

#[test]
fn registered_key_and_access_token_sign_and_list_what_waits() {
    let demo = Demo::ttp();
    let (asp, user) = (asp(&demo, "ECDSA"), &demo.users[0]);
    let (pin, kms) = (json!({ "kyc_pin": user.kyc_pin }), Hostile::new(&demo));
    assert_holds(
        &demo
            .signer("add-key --out key.pem", "demo1", both(user))
            .ok(),
        "key      until",
    );
    demo.signer("add-token --out early --key key.pem", "demo1", pin.clone())
        .fails_with("log in with a one-time code");
    demo.signer("add-token --out old", "demo1", both(user)).ok();
    demo.signer(
        "add-token --out token --device phone",
        "demo1",
        json!({ "kyc_pin": user.kyc_pin, "otp": sms_code(&demo, "demo1", MOBILE, "manage") }),
    )
    .ok();

    let named = [
        "demo1",
        "0000000001@Mobile.esp",
        "DEMOP0001A@PAN.esp",
        "demo2",
        "",
    ]
    .map(|signer| asp.begin_with(&with(&asp.template(&[LEASE]), "signerid", signer)));
    let listed = || {
        let list = demo
            .signer("waiting --token token", "demo1", json!({}))
            .ok();
        named.each_ref().map(|txn| list.contains(&txn.txnref))
    };
    assert_eq!(listed(), [true, true, true, false, false]);
    for (txn, factor) in named.iter().zip(["--key key.pem", "--token token"]) {
        let approve = |secrets| {
            demo.signer(
                &format!("approve --txnref {} {factor}", txn.txnref),
                "demo1",
                secrets,
            )
        };
        approve(json!({ "kyc_pin": PIN })).fails_with("not accepted");
        approve(pin.clone()).ok();
        asp.assert_signed(&asp.callback(txn), &[LEASE]);
    }
    assert_eq!(listed(), [false, false, true, false, false]);

    let (key, mut signature) = (PrivateKey::read(&demo.path("key.pem")).unwrap(), None);
    let mut log_in = || {
        kms.log_in_with(&user.username, Purpose::Portal, "", |login, nonce| {
            let fresh = key
                .sign(&sha256(to_be_signed(&login.reference(nonce)).as_bytes()))
                .unwrap();
            login.second = SecondFactor::Key(Blob(signature.get_or_insert(fresh).clone()));
        })
        .is_ok()
    };
    assert_eq!([log_in(), log_in()], [true, false]);
    demo.signer("waiting --token old", "demo1", json!({}))
        .fails_with("not accepted");
    demo.signer("waiting --token token", "demo2", json!({}))
        .fails_with("not accepted");

    let demo =
        demo.reopen(|_| clock::travel_to(Timestamp::now() + SignedDuration::from_hours(24 * 90)));
    demo.signer("waiting --token token", "demo1", json!({}))
        .fails_with("not accepted");
    assert_holds(
        &demo
            .signer("remove-factor key --key key.pem", "demo1", pin.clone())
            .ok(),
        "key      none",
    );
    demo.signer("factors --key key.pem", "demo1", pin)
        .fails_with("not accepted");
}

#[test]
fn public_key_registration_from_xmlsec1_is_checked_and_a_key_has_one_owner() {
    let demo = Demo::ttp();
    let (asp, [first, second]) = (
        crate::harness::Asp::new(&demo),
        [0, 1].map(|place| Person::holder(&demo, &demo.users[place])),
    );
    let template = |file: &str, algorithm: &str, method: &str| {
        let key = base64(
            demo.run(&format!("openssl pkey -in {file} -pubout -outform DER"))
                .bytes(),
        );
        format!(
            r#"<PublicKeyRegistration><PublicKeyData SignerId="demo1@username.esp" TimeStamp="{}" Algorithm="{algorithm}" Consent="{}">{key}</PublicKeyData>{}</PublicKeyRegistration>"#,
            ist(0),
            muhar_esign::KeyRegistration::CONSENT,
            SIGNATURE.replace("rsa-sha256", method)
        )
    };
    let add = |person: &Person<'_>, file: &str, xml: &str| {
        person.manage(
            "add",
            json!({ "key": { "registration": asp.signed_by(file, xml) } }),
        )
    };
    for size in ["256", "384", "521"] {
        demo.run(&format!(
            "openssl genpkey -algorithm EC -pkeyopt ec_paramgen_curve:P-{size} -out ec.pem"
        ))
        .ok();
        add(
            &first,
            "ec.pem",
            &template("ec.pem", &format!("ECC-P{size}"), "ecdsa-sha256"),
        )
        .unwrap();
    }
    let (file, sound) = (
        "asp/key.pem",
        template("asp/key.pem", "RSA2048", "rsa-sha256"),
    );
    for (name, value) in [
        ("SignerId", "demo2"),
        ("TimeStamp", &ist(-45)),
        ("Algorithm", "RSA4096"),
        ("Consent", "Yes"),
    ] {
        assert_holds(
            &add(&first, file, &with(&sound, name, value)).unwrap_err(),
            "PublicKeyRegistration",
        );
    }
    assert!(
        add(
            &first,
            "test-esp/key.pem",
            &sound.replace("rsa-sha256", "ecdsa-sha256")
        )
        .is_err()
    );
    add(&first, file, &sound).unwrap();
    assert_holds(
        &add(&second, file, &with(&sound, "SignerId", "demo2")).unwrap_err(),
        "registered before",
    );
    demo.signer("certificates --key asp/key.pem", "demo1", json!({}))
        .ok();
    assert_holds(
        demo.audit("kyc", "factor_added")[3]["registration"]
            .as_str()
            .unwrap(),
        "RSA2048",
    );
}
