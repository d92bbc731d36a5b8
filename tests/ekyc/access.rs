//! eSign 3.3, 4.4: as the provider, and in front of one.

use std::path::Path;
use std::sync::{Arc, Mutex};

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use muhar_pki::sha256;
use muhar_protocol::api::{AuthenticateAccount, Code, SendCode};
use muhar_protocol::{
    AccessToken, BindingSecret, CONSENT, Factor, KycLogin, Nonce, PinHash, Purpose, ResCode,
    SecondFactor,
};
use serde_json::json;

use super::one_time::asp;
use super::people::{Person, code_after, other_than};
use crate::harness::asp::{LEASE, SIGNATURE, base64, hash, ist};
use crate::harness::relay::{Tape, record_links};
use crate::harness::responder::{Responder, fetch};
use crate::harness::tools::{command, holds_bytes, run};
use crate::harness::{Asp, Demo, Hostile, PIN, assert_holds, eventually};
use crate::lifecycle::portal::verb;

/// An ESP whose messages xmlsec1 signs and verifies, in one transaction.
pub(super) struct Esp<'a> {
    demo: &'a Demo,
    signer: &'a str,
    txn: String,
}

impl<'a> Esp<'a> {
    pub(super) fn new(demo: &'a Demo, signer: &'a str) -> Self {
        Self {
            demo,
            signer,
            txn: ResCode::random().to_string(),
        }
    }

    fn signed(&self, root: &str, attributes: &str, content: &str) -> String {
        let (Self { signer, txn, .. }, signature) =
            (self, SIGNATURE.replace("rsa-sha256", "ecdsa-sha256"));
        let xml = format!(
            r#"<{root} {attributes} signerid="{signer}" ts="{}" txn="{txn}">{content}{signature}</{root}>"#,
            ist(0)
        );
        Asp::new(self.demo).signed_by("test-esp/key.pem", &xml)
    }

    fn hashed(&self, secret: &str) -> String {
        hash(&format!("{}{}", self.txn, hash(secret)))
    }

    pub(super) fn first(&self, pin: &str, second: &str) -> String {
        self.signed(
            "eKycReq",
            &format!(r#"ver="3.3" pinhash="{}""#, self.hashed(pin)),
            &format!("<SecondFactor>{}</SecondFactor>", base64(second)),
        )
    }

    fn second(&self, kind: &str, value: &str) -> String {
        self.signed(
            "SecondFactorRequest",
            &format!(r#"ver="1.0" authenticationType="{kind}" consent="{CONSENT}""#),
            &format!("<{kind}>{value}</{kind}>"),
        )
    }

    pub(super) fn code(&self, kind: &str, code: &str) -> String {
        self.second(kind, &self.hashed(code))
    }

    pub(super) fn send(&self, xml: &str) -> String {
        let answer = fetch(
            self.demo.json["ekyc_access"].as_str().unwrap(),
            xml.as_bytes(),
        )
        .1;
        let file = self.demo.file(&answer);
        self.demo
            .run(&format!(
                "xmlsec1 --verify --pubkey-pem kyc/identity.pem {file}"
            ))
            .ok();
        self.demo
            .run(&format!(
                "xmllint --noout --schema @../schemas/esign.xsd {file}"
            ))
            .ok();
        String::from_utf8(answer).unwrap()
    }

    /// The status, or the error code of a failure.
    fn outcome(&self, xml: &str) -> u16 {
        let answer = self.send(xml);
        let attribute = |name| attribute(&answer, name).parse::<u16>().ok();
        assert_eq!(answer.contains("<kycData"), attribute("status") == Some(1));
        attribute("error").or(attribute("status")).unwrap()
    }
}

fn attribute<'a>(xml: &'a str, name: &str) -> &'a str {
    let rest = xml.split_once(&format!(" {name}=\"")).unwrap().1;
    rest.split_once('"').unwrap().0
}

fn stand_before(demo: &Demo, url: &str, key: &Path) {
    let upstream = format!("[upstream]\nurl = {url:?}\nkey = {key:?}\nesp_id = \"demo\"\n");
    keep_no_tables_but(demo, &upstream);
}

/// Of those for the eKYC service.
pub(super) fn keep_no_tables_but(demo: &Demo, these: &str) {
    let settings = demo.read("kyc.toml");
    let [from, to] = ["[sms]", "[token]"].map(|table| settings.find(table).unwrap());
    demo.edit("kyc.toml", &settings[from..to], these);
    demo.crash("kyc");
}

#[test]
fn ekyc_request_is_answered_in_the_composite_and_the_independent_manner() {
    let demo = Demo::ttp();
    let (user, pin) = (&demo.users[0], &demo.users[0].kyc_pin);
    let esp = Esp::new(&demo, "DEMOP0001A@PAN.esp");
    let composite = esp.first(pin, &esp.code("TOTP", &user.code()));
    assert_eq!(
        esp.outcome(&composite.replace("DEMOP0001A", "DEMOP0002A")),
        104
    );
    assert_holds(&esp.send(&composite), r#"<kycData name="Demo User 1""#);
    assert_eq!(esp.outcome(&composite), 112);

    let esp = Esp::new(&demo, "0000000001@Mobile.esp");
    assert_eq!(esp.outcome(&esp.code("SMSOTP", "000000")), 105);
    let code = code_after(&demo, "0000000001", || {
        assert_eq!(esp.outcome(&esp.first(pin, "")), 2)
    });
    let steps = [
        esp.second("SMSOTP", &code),
        esp.code("TOTP", &code),
        esp.code("SMSOTP", &other_than(&code)),
        esp.code("SMSOTP", &code),
        esp.code("SMSOTP", &code),
    ];
    assert_eq!(
        steps.map(|step| esp.outcome(&step)),
        [101, 114, 114, 1, 112]
    );

    demo.signer(
        "add-token --out token",
        "demo1",
        json!({ "kyc_pin": pin, "otp": user.code() }),
    )
    .ok();
    demo.signer(
        "add-key --out key.pem --token token",
        "demo1",
        json!({ "kyc_pin": pin }),
    )
    .ok();
    let [by_token, by_key, other] = [(); 3].map(|()| Esp::new(&demo, "demo1"));
    let signature = base64(
        demo.run_with(
            "openssl dgst -sha256 -sign key.pem",
            format!("{}|{CONSENT}", by_key.txn),
        )
        .bytes(),
    );
    let tries = [
        (&by_token, "MAT", demo.read("token")),
        (&other, "PUBSIGN", signature.clone()),
        (&by_key, "PUBSIGN", signature),
    ];
    assert_eq!(
        tries.map(|(esp, kind, value)| esp.outcome(&esp.first(pin, &esp.second(kind, &value)))),
        [1, 114, 1]
    );
    assert_eq!(
        demo.audit("kyc", "account_authenticated").last().unwrap()["actor"],
        "esp:demo-esp"
    );
}

#[test]
fn token_that_another_esp_sees_works_only_at_that_esp() {
    let demo = Demo::ttp();
    let user = &demo.users[0];
    let add = |words: &str| verb(&demo, user, &format!("add-token --out {words}"), json!({})).ok();
    let works_here =
        |file: &str| verb(&demo, user, &format!("factors --token {file}"), json!({})).succeeded;
    let outcome_there = |file: &str| {
        let esp = Esp::new(&demo, "demo1");
        esp.outcome(&esp.first(&user.kyc_pin, &esp.second("MAT", &demo.read(file))))
    };

    add("unmarked");
    assert!(works_here("unmarked"));
    assert_eq!(
        [outcome_there("unmarked"), outcome_there("unmarked")],
        [1, 1]
    );
    assert!(!works_here("unmarked"));

    assert!(add("marked --esp demo-esp").contains("only at demo-esp"));
    assert!(!works_here("marked"));
    assert_eq!(outcome_there("marked"), 1);
    add("other --esp another-esp");
    assert_eq!(outcome_there("other"), 114);
}

#[test]
fn before_a_provider_made_up_tokens_buy_no_guesses_and_pause_no_token_that_has_worked() {
    let (provider, demo) = (Demo::ttp(), Demo::start("--hosting ttp --users 1"));
    provider.write("test-esp/cert.pem", demo.read("kyc/identity.pem"));
    provider.crash("kyc");
    stand_before(
        &demo,
        provider.json["ekyc_access"].as_str().unwrap(),
        &provider.path("kyc/identity.pem"),
    );
    let (kms, user) = (Hostile::new(&demo), &provider.users[1]);
    verb(&provider, user, "add-token --out token", json!({})).ok();
    demo.write("token", provider.read("token"));
    let log_in = || {
        demo.signer(
            "revocation-code --token token",
            "demo2",
            json!({ "kyc_pin": user.kyc_pin }),
        )
        .ok()
    };
    log_in();
    // Two idle months pass, and a purge.
    demo.sql("kyc", "UPDATE attempts SET saved = saved - 60 * 86400; INSERT INTO attempts VALUES ('old', 'portal', 1, 0, 1, 1)");
    demo.crash("kyc");
    eventually("the purge", || demo.audit("kyc", "records_purged").pop());

    let guess = |nonce: &Nonce| KycLogin {
        second: SecondFactor::Token(AccessToken::random()),
        pin_hash: Some(PinHash::of(PIN)),
        ..KycLogin::begin(
            user.username.clone(),
            Purpose::Revoke,
            BindingSecret::random(),
            None,
            nonce,
        )
    };
    let before = provider.audit("kyc", "account_authenticated").len();
    for round in 1..=7 {
        let (ceremony, _, login) = kms.seal_for_kyc(&user.username, guess).unwrap();
        assert_eq!(
            kms.refusal(
                ceremony,
                AuthenticateAccount::new(user.username.clone(), login)
            ),
            Some(Code::NotAuthenticated)
        );
        // A request for a code has the PIN judged alone, whatever else its envelope holds.
        let (ceremony, _, login) = kms.seal_for_kyc(&user.username, guess).unwrap();
        kms.call(
            ceremony,
            SendCode {
                username: user.username.clone(),
                purpose: Purpose::Revoke,
                by: Factor::Sms,
                login: Some(login),
            },
        )
        .unwrap();
        eventually("its verdict", || {
            (demo.audit("kyc", "code_sent").len() == round).then_some(())
        });
    }
    assert_eq!(
        provider.audit("kyc", "account_authenticated").len() - before,
        10
    );
    let code = log_in();
    demo.signer(
        "revoke --with-code",
        "demo2",
        json!({ "revocation_code": code }),
    )
    .fails_with("no current certificate");
}

#[test]
fn passkey_answers_an_ekyc_request_for_its_own_txn_with_a_counter_that_grows() {
    let demo = Demo::ttp();
    let (user, origin) = (&demo.users[0], demo.url.as_str());
    demo.new_identity("device");
    let public_key = demo
        .run("openssl pkey -in device.key -pubout -outform DER")
        .bytes();
    let client = |kind: &str, challenge: &str| {
        let challenge = BASE64_URL_SAFE_NO_PAD.encode(hex::decode(challenge).unwrap());
        json!({ "type": kind, "challenge": challenge, "origin": origin }).to_string()
    };
    let device = |counter: u8| [&sha256(b"localhost")[..], &[0b101, 0, 0, 0, counter]].concat();
    let holder = Person::holder(&demo, user);
    let begun = holder.manage("begin-passkey", json!({})).unwrap();
    let made = json!({
        "client_data": base64(client("webauthn.create", begun["challenge"].as_str().unwrap())),
        "authenticator_data": base64(device(0)),
        "public_key": base64(public_key),
    });
    holder.manage("add", json!({ "passkey": made })).unwrap();
    // A stranger's pause does not hold against it.
    for _ in 0..5 {
        let stranger = Esp::new(&demo, "demo1");
        assert_eq!(stranger.outcome(&stranger.first(PIN, "")), 114);
    }
    assert_eq!(demo.audit("kyc", "account_paused").len(), 1);

    let assertion = |esp: &Esp<'_>, counter| {
        let client = client("webauthn.get", &hash(&format!("{}|{CONSENT}", esp.txn)));
        let signed = [device(counter), sha256(client.as_bytes()).into()].concat();
        let signature = demo
            .run_with("openssl dgst -sha256 -sign device.key", signed)
            .bytes();
        base64(json!({ "client_data": base64(client), "authenticator_data": base64(device(counter)), "signature": base64(signature) }).to_string())
    };
    let [one, other] = [(); 2].map(|()| Esp::new(&demo, "demo1"));
    let tries = [
        (&other, assertion(&one, 1)),
        (&one, assertion(&one, 1)),
        (&other, assertion(&other, 1)),
        (&other, assertion(&other, 2)),
    ];
    assert_eq!(
        tries.map(|(esp, value)| esp.outcome(&esp.first(&user.kyc_pin, &esp.second("FIDO", &value)))),
        [114, 1, 114, 1]
    );
}

#[test]
fn sms_outage_leaves_the_other_factors_to_complete_a_request() {
    let (demo, down) = (Demo::ttp(), Responder::start());
    demo.edit("kyc.toml", &demo.setting("kyc", "sms", "url"), &down.url);
    demo.crash("kyc");
    let (user, esp) = (&demo.users[0], Esp::new(&demo, "demo1"));
    let steps = [esp.first(&user.kyc_pin, ""), esp.code("TOTP", &user.code())];
    assert_eq!(steps.map(|step| esp.outcome(&step)), [2, 1]);
    assert_eq!(demo.audit("kyc", "code_sent")[1]["outcome"], "unavailable");
}

#[test]
fn ekyc_transaction_has_five_attempts_and_a_right_pin_renews_none() {
    let demo = Demo::ttp();
    let (user, esp) = (&demo.users[0], Esp::new(&demo, "demo1"));
    for _ in 0..5 {
        let steps = [
            esp.first(&user.kyc_pin, ""),
            esp.code("TOTP", &user.code_at(0)),
        ];
        assert_eq!(steps.map(|step| esp.outcome(&step)), [2, 114]);
    }
    let (fresh, code) = (Esp::new(&demo, "demo1"), user.code());
    assert_eq!(fresh.outcome(&fresh.first(&user.kyc_pin, "")), 114);
    demo.run("muhar kyc unlock demo1").ok();
    assert_holds(&esp.send(&esp.code("TOTP", &code)), "five attempts");
    assert_eq!(
        fresh.outcome(&fresh.first(&user.kyc_pin, &fresh.code("TOTP", &code))),
        1
    );
    let [wrong, nobody] = ["demo2", "nobody"].map(|name| Esp::new(&demo, name));
    assert_eq!(
        [wrong, nobody].map(|esp| esp.outcome(&esp.first(PIN, ""))),
        [114, 114]
    );
}

#[test]
fn service_stands_in_front_of_another_provider_and_the_kms_sees_nothing() {
    let (provider, demo, between) = (
        Demo::start("--users 4"),
        Demo::start("--hosting ca --users 1"),
        Responder::start(),
    );
    provider.write("test-esp/cert.pem", demo.read("kyc/identity.pem"));
    provider.crash("kyc");
    let url = provider.json["ekyc_access"].as_str().unwrap().to_owned();
    stand_before(&demo, &between.url, &provider.path("kyc/identity.pem"));
    let (tape, last) = (Tape::default(), Arc::new(Mutex::new(Vec::new())));
    record_links(&demo, &tape);
    let relay = |change: fn(String) -> String| {
        let (url, last) = (url.clone(), last.clone());
        between.answer(move |_, body| {
            *last.lock().unwrap() = fetch(&url, body).1;
            Some(change(String::from_utf8(last.lock().unwrap().clone()).unwrap()).into())
        });
    };

    let (asp, user) = (asp(&demo, "ECDSA"), &provider.users[1]);
    let txn = asp.begin(&[LEASE]);
    let approve = |name, pin: &str, code: &str| {
        demo.signer(
            &format!("approve --txnref {}", txn.txnref),
            name,
            json!({ "kyc_pin": pin, "otp": code }),
        )
    };
    approve("demo2", PIN, "000000").fails_with("try again");
    relay(|xml| xml.replace("Demo User", "Someone Else"));
    demo.approve_once(&provider.users[2], &txn, "")
        .fails_with("try again");
    let recorded = last.lock().unwrap().clone();
    between.answer(move |_, _| Some(recorded.clone()));
    approve("demo3", PIN, "000000").fails_with("try again");
    relay(|xml| xml);
    approve("demo1", &demo.users[0].kyc_pin, &demo.users[0].code()).fails_with("Attempts left: 4");

    let code = code_after(&provider, "0000000002", || {
        demo.signer(
            &format!("send-code --purpose sign-once --txnref {}", txn.txnref),
            "demo2",
            json!({ "kyc_pin": user.kyc_pin }),
        )
        .ok()
    });
    demo.signer(
        "send-code --purpose portal",
        "demo2",
        json!({ "kyc_pin": user.kyc_pin }),
    )
    .ok();
    approve("demo2", &user.kyc_pin, &code).ok();
    assert_eq!(demo.audit("kyc", "code_sent").len(), 1);
    assert_eq!(
        asp.callback(&txn).certificate().common_name(),
        "Demo User 2"
    );
    demo.enrol(user, "");
    let remote = Asp::new(&demo).begin(&[LEASE]);
    demo.signer(
        &format!("approve --txnref {}", remote.txnref),
        "demo2",
        json!({ "pin": PIN, "kyc_pin": user.kyc_pin, "otp": user.code() }),
    )
    .ok();
    let user = &provider.users[3];
    demo.signer(
        "factors",
        "demo4",
        json!({ "kyc_pin": user.kyc_pin, "otp": user.code() }),
    )
    .fails_with("does not offer");
    let guess = |_| {
        demo.signer(
            "certificates",
            "demo4",
            json!({ "kyc_pin": PIN, "otp": "000000" }),
        )
        .fails_with("not accepted")
    };
    let asked = || provider.audit("kyc", "account_authenticated").len();
    let before = asked();
    (0..7).map(guess).for_each(drop);
    assert_eq!(asked() - before, 5);
    provider.run("muhar kyc unlock demo4").ok();
    demo.approve_once(user, &asp.begin(&[LEASE]), "").ok();

    let (seen, pin) = (tape.lock().unwrap(), &provider.users[1].kyc_pin);
    assert!(
        holds_bytes(&seen, b"/kyc/1/send-code")
            && !holds_bytes(&seen, pin.as_bytes())
            && !holds_bytes(&seen, hash(pin).as_bytes())
    );
}

#[test]
fn providers_unfit_data_is_logged_and_costs_no_attempt() {
    let (demo, provider) = (Demo::ttp(), Responder::start());
    stand_before(&demo, &provider.url, &demo.path("test-esp/cert.pem"));
    let folder = demo.folder.path().to_owned();
    provider.answer(move |_, request| {
        let request = str::from_utf8(request).unwrap();
        let echo = ["signerid", "ts", "txn"].map(|name| format!(r#"{name}="{}""#, attribute(request, name)));
        let (echo, signature) = (echo.join(" "), SIGNATURE.replace("rsa-sha256", "ecdsa-sha256"));
        let answer = format!(
            r#"<eKycResp ver="3.3" status="1" {echo} error="" respCode="1"><kycData name="{}" mobile="0000000001" address="A" stateProvince="B" country="IN" postalCode="110001" eKYCtype="PAN"/>{signature}</eKycResp>"#,
            "Long".repeat(20)
        );
        let mut sign = command(&folder, "xmlsec1 --sign --privkey-pem test-esp/key.pem -");
        Some(run(&mut sign, answer.as_bytes()).bytes())
    });
    for _ in 0..6 {
        demo.signer(
            "certificates",
            "demo1",
            json!({ "kyc_pin": PIN, "otp": "000000" }),
        )
        .fails_with("try again");
    }
    let logins = demo.audit("kyc", "account_authenticated");
    let reasons: Vec<_> = logins.iter().map(|entry| &entry["reason"]).collect();
    assert_eq!(reasons, ["unfit KYC data"; 6]);
}

#[test]
fn ekyc_error_can_be_a_text_and_every_resp_code_leads_to_its_entry() {
    let (provider, demo) = (Demo::ttp(), Demo::ttp());
    provider.edit("kyc.toml", "[access]\n", "[access]\nerror_text = true\n");
    provider.crash("kyc");
    let esp = Esp::new(&provider, "demo1");
    let answers = [PIN, &provider.users[0].kyc_pin].map(|pin| esp.send(&esp.first(pin, "")));
    assert_eq!(
        answers.each_ref().map(|answer| attribute(answer, "error")),
        ["114 the account was not authenticated", ""]
    );
    for (answer, entry) in answers
        .iter()
        .zip(&provider.audit("kyc", "account_authenticated"))
    {
        assert_eq!(entry["res_code"], attribute(answer, "respCode"));
    }

    // The provider does not know this service's key. Its 104 is a fault, with a text as without.
    let url = provider.json["ekyc_access"].as_str().unwrap();
    stand_before(&demo, url, &provider.path("kyc/identity.pem"));
    demo.signer(
        "certificates",
        "demo1",
        json!({ "kyc_pin": PIN, "otp": "000000" }),
    )
    .fails_with("try again");
}

#[test]
fn key_registration_and_each_login_are_logged_with_their_source_but_no_receipt_is() {
    let demo = Demo::ttp();
    let (user, esp) = (&demo.users[0], Esp::new(&demo, "demo1"));
    let secrets = json!({ "kyc_pin": user.kyc_pin, "otp": user.code() });
    demo.signer("add-key --out key.pem", "demo1", secrets).ok();
    let txn = asp(&demo, "ECDSA").begin(&[LEASE]);
    let approve = format!("approve --txnref {} --key key.pem", txn.txnref);
    demo.signer(&approve, "demo1", json!({ "kyc_pin": PIN }))
        .fails_with("Attempts left");
    demo.signer(&approve, "demo1", json!({ "kyc_pin": user.kyc_pin }))
        .ok();
    assert_eq!(esp.outcome(&esp.first(&user.kyc_pin, "")), 2);

    let entries = ["factor_added", "account_authenticated"].map(|event| demo.audit("kyc", event));
    assert_eq!(entries.each_ref().map(Vec::len), [1, 4]);
    for entry in entries.concat() {
        assert!(
            ["127.0.0.1", "::"]
                .map(serde_json::Value::from)
                .contains(&entry["source"]),
            "{entry}"
        );
    }
    assert_eq!(demo.audit("sam", "signed")[0].get("source"), None);

    // Behind a proxy on the KMS's host, it is the address that the proxy names.
    let (proxy, listen) = (Asp::new(&demo), demo.setting("kms", "http", "listen"));
    let post = proxy.http.post(format!("http://{listen}/ekyc/1.0/bank"));
    proxy.fetch(
        post.header("x-forwarded-for", "192.0.2.7")
            .body("<BankKYC/>"),
    );
    assert_eq!(
        demo.audit("kyc", "bank_kyc_received")[0]["source"],
        "192.0.2.7"
    );
}
