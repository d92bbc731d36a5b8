use std::collections::HashSet;

use aws_lc_rs::hmac;
use base64::prelude::{BASE64_STANDARD, Engine};
use muhar_pki::sha256;
use muhar_protocol::api::AuthenticateSigner;
use muhar_protocol::{Digest, Intent, KeyId, Nonce, Pin, Username};
use serde_json::{Value, json};

use crate::harness::asp::LEASE;
use crate::harness::relay::{Tape, before_kms, record_links};
use crate::harness::tools::all_bytes;
use crate::harness::{Asp, Demo, PIN, WRONG_PIN, assert_holds};
use crate::lifecycle::portal::verb;

#[test]
pub(super) fn i1_kms_learns_no_pin_and_nothing_to_guess_one_from() {
    let (mut demo, tape) = (Demo::start("--hosting ca"), Tape::default());
    record_links(&demo, &tape);
    demo.url = format!("http://{}", before_kms(&demo, &tape));

    let (asp, user) = (Asp::new(&demo), &demo.users[0]);
    let codes = [user.code(), user.code()];
    demo.try_enrol(
        user,
        "",
        json!({ "kyc_pin": user.kyc_pin, "otp": codes[0], "pin": PIN }),
    )
    .ok();
    let txn = asp.begin(&[LEASE]);
    let approve = format!("approve --txnref {}", txn.txnref);
    demo.signer(&approve, "demo1", json!({ "pin": PIN, "otp": codes[1] }))
        .ok();
    let callback = asp.callback(&txn);
    asp.assert_signed(&callback, &[LEASE]);

    let traffic = String::from_utf8_lossy(&tape.lock().unwrap()).into_owned();
    for path in [
        "/signer/1/signing/approve",
        "/kyc/1/authenticate",
        "/ca/1/generate",
        "/sam/1/enrolment/complete",
        "/sam/1/signing/perform",
    ] {
        assert_holds(&traffic, path);
    }
    let stored = [
        all_bytes(&demo.path("kms")),
        all_bytes(&demo.path("run/kms.log")),
    ]
    .concat();
    let mut seen = Seen::new([traffic.as_bytes(), &stored, callback.xml.as_bytes()].concat());
    let intent = intent_in(&traffic);
    let candidates = [
        WRONG_PIN,
        PIN,
        &user.kyc_pin,
        &codes[0],
        &codes[1],
        "48201937",
    ];
    assert_eq!(seen.confirms(&candidates, &user.username, &intent), [""; 0]);

    // The search itself works: had the nonce-hashed PIN travelled unsealed, it would find the PIN.
    let field = |name: &str| {
        traffic
            .rsplit_once(&format!("\"{name}\":\""))
            .unwrap()
            .1
            .split('"')
            .next()
            .unwrap()
    };
    let verifier = PIN
        .parse::<Pin>()
        .unwrap()
        .key_verifier(&field("key_id").parse().unwrap());
    let proof = verifier.prove(&field("nonce").parse().unwrap(), &intent.digest());
    seen.add(
        json!({ "proof": proof, "otp": codes[0] })
            .to_string()
            .as_bytes(),
    );
    assert_eq!(
        seen.confirms(&candidates, &user.username, &intent),
        [PIN, &codes[0]]
    );
}

#[test]
pub(super) fn i1_kms_sees_no_revocation_code_when_it_is_given_or_used() {
    let (mut demo, tape) = (Demo::ttp(), Tape::default());
    record_links(&demo, &tape);
    demo.url = format!("http://{}", before_kms(&demo, &tape));
    let user = &demo.users[0];
    demo.enrol(user, "");
    let shown = verb(&demo, user, "revocation-code", json!({})).ok();
    let shown = shown.trim();
    demo.signer(
        "revoke --with-code",
        "demo1",
        json!({ "revocation_code": shown }),
    )
    .ok();

    let seen = Seen::new(tape.lock().unwrap().clone());
    assert!(seen.words.contains(&b"/kyc/1/errand"[..]));
    for code in [shown, &shown.replace('-', "")].map(str::as_bytes) {
        assert!(!seen.words.contains(code) && !seen.windows.contains(&sha256(code)));
    }
}

fn intent_in(traffic: &str) -> Intent {
    let request = &traffic[traffic.find(r#"{"intent":"#).unwrap()..];
    let request = serde_json::Deserializer::from_str(request)
        .into_iter::<Value>()
        .next();
    serde_json::from_value::<AuthenticateSigner>(request.unwrap().unwrap())
        .unwrap()
        .intent
}

/// All that the KMS saw, with every hex and base64 value in it decoded, however deep.
#[derive(Default)]
struct Seen {
    windows: HashSet<[u8; 32]>,
    words: HashSet<Vec<u8>>,
    /// What might be a Key ID.
    short: HashSet<[u8; 16]>,
    /// What might be a nonce, a binding or a digest.
    long: HashSet<[u8; 32]>,
}

impl Seen {
    fn new(bytes: Vec<u8>) -> Self {
        let mut seen = Self::default();
        seen.add(&bytes);
        seen
    }

    fn add(&mut self, bytes: &[u8]) {
        self.windows
            .extend([bytes, &[0; 31]].concat().array_windows());
        for word in bytes.split(|byte| !byte.is_ascii_alphanumeric() && !b"+/=-".contains(byte)) {
            if !self.words.insert(word.into()) || word.len() < 8 {
                continue;
            }
            if let Ok(value) = hex::decode(word).or_else(|_| BASE64_STANDARD.decode(word)) {
                self.short.extend(<[u8; 16]>::try_from(&value[..]));
                self.long.extend(<[u8; 32]>::try_from(&value[..]));
                self.add(&value);
            }
        }
    }

    /// The candidates that show, in clear or through any hash that the protocol or the
    /// specification makes of a PIN, under any salt, nonce and digest that was seen.
    fn confirms<'a>(
        &self,
        candidates: &[&'a str],
        username: &Username,
        intent: &Intent,
    ) -> Vec<&'a str> {
        let bytes = |secret: Value| {
            <[u8; 32]>::try_from(hex::decode(secret.as_str().unwrap()).unwrap()).unwrap()
        };
        let mac = |key: &[u8], message: &[u8]| {
            hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, key), message)
                .as_ref()
                .try_into()
                .unwrap()
        };
        let digests: Vec<_> = self
            .long
            .iter()
            .copied()
            .map(Digest)
            .chain([intent.digest()])
            .collect();
        let shows = |candidate: &&str| {
            let (text, pin) = (candidate.as_bytes(), candidate.parse::<Pin>().unwrap());
            let mut hashes = vec![sha256(text)];
            for nonce in &self.long {
                hashes.extend([
                    sha256(&[text, nonce].concat()),
                    sha256(&[nonce, text].concat()),
                    mac(nonce, text),
                    mac(text, nonce),
                ]);
            }
            let verifiers = self.short.iter().map(|&key| pin.key_verifier(&KeyId(key)));
            for verifier in verifiers.chain([pin.account_verifier(username)]) {
                hashes.push(bytes(json!(verifier)));
                for &nonce in &self.long {
                    hashes.extend(
                        digests
                            .iter()
                            .map(|digest| bytes(json!(verifier.prove(&Nonce(nonce), digest)))),
                    );
                }
            }
            self.words.contains(text) || hashes.iter().any(|hash| self.windows.contains(hash))
        };
        candidates.iter().copied().filter(shows).collect()
    }
}
