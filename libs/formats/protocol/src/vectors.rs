//! Runs `schemas/vectors.json`, which the pages' JavaScript also passes.

use aws_lc_rs::agreement::{ECDH_P256, PrivateKey, UnparsedPublicKey, agree};
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use zeroize::Zeroizing;

use crate::*;

fn cases(kind: &str) -> Vec<Value> {
    let all: Value =
        serde_json::from_str(include_str!("../../../../schemas/vectors.json")).unwrap();
    let cases = all[kind].as_array().unwrap().clone();
    assert!(!cases.is_empty());
    cases
}

fn get<T: DeserializeOwned>(case: &Value, key: &str) -> T {
    serde_json::from_value(case[key].clone()).unwrap()
}

/// A sender whose key and seed are a vector's.
struct Drawn(PrivateKey, [u8; 32]);

impl Crypto for Drawn {
    fn fill_random(&self, bytes: &mut [u8]) {
        bytes.copy_from_slice(&self.1);
    }

    fn encrypt(&self, key: &[u8; 32], iv: &[u8; 12], associated: &[u8], text: &[u8]) -> Vec<u8> {
        Software.encrypt(key, iv, associated, text)
    }

    fn decrypt(
        &self,
        _: &[u8; 32],
        _: &[u8; 12],
        _: &[u8],
        _: &[u8],
    ) -> Option<Zeroizing<Vec<u8>>> {
        None
    }

    fn agree_once(&self, point: &[u8]) -> Option<(Vec<u8>, Secret)> {
        let peer = UnparsedPublicKey::new(&ECDH_P256, point);
        let agreed = agree(&self.0, peer, (), |agreed| Ok(agreed.try_into().unwrap()));
        let own = self.0.compute_public_key().unwrap();
        Some((own.as_ref().into(), Secret::new(agreed.unwrap())))
    }

    fn verify(&self, _: &[u8], _: &[u8], _: &[u8]) -> bool {
        false
    }
}

fn check_envelope<C: Sealable>(case: &Value, credential: &C) {
    assert_eq!(case["plaintext"], json!(Blob(credential.encode().to_vec())));
    let decoded = C::decode(&credential.encode()).unwrap();
    assert_eq!(decoded.encode(), credential.encode());

    let scalar: Blob = get(&case["ephemeral"], "private");
    let ephemeral = PrivateKey::from_private_key(&ECDH_P256, &scalar).unwrap();
    let (recipient, nonce) = (get(case, "recipient"), get(case, "nonce"));
    let seed = get::<Option<Digest>>(case, "seed").map_or([0; 32], |seed| seed.0);
    let sender = Sender::using(&Drawn(ephemeral, seed), &recipient).unwrap();
    let envelope = sender.seal(credential, &nonce);
    assert_eq!(case["envelope"], json!(envelope));
}

#[test]
fn usernames() {
    for case in cases("usernames") {
        let parsed = case["typed"].as_str().unwrap().parse::<Username>().ok();
        assert_eq!(json!(parsed), case["canonical"], "{case}");
    }
}

#[test]
fn pin_policy() {
    for case in cases("pin_policy") {
        let verdict = match case["pin"].as_str().unwrap().parse::<Pin>() {
            Err(_) => "long",
            Ok(pin) => match pin.check_policy() {
                Ok(()) => "ok",
                Err(WeakPin::Short) => "short",
                Err(WeakPin::Control) => "control",
                Err(WeakPin::Run) => "run",
                Err(WeakPin::Repeat) => "repeat",
            },
        };
        assert_eq!(verdict, case["verdict"], "{case}");
    }
}

#[test]
fn kyc_logins() {
    for case in cases("kyc_logins") {
        let login = KycLogin::new(
            get(&case, "username"),
            get(&case, "purpose"),
            get(&case, "secret"),
            get::<Option<Pin>>(&case, "pin").as_ref(),
            get(&case, "otp"),
            &get(&case, "nonce"),
        );
        assert_eq!(case["binding"], json!(login.secret.binding()));
        check_envelope(&case, &login);
    }
}

#[test]
fn new_pins() {
    for case in cases("new_pins") {
        let new_pin = NewPin {
            username: get(&case, "username"),
            secret: get(&case, "secret"),
            certificate_id: get(&case, "certificate_id"),
            pin: get(&case, "pin"),
        };
        check_envelope(&case, &new_pin);
    }
}

#[test]
fn pin_proofs() {
    for case in cases("pin_proofs") {
        let (pin, key): (Pin, KeyId) = (get(&case, "pin"), get(&case, "key_id"));
        let (nonce, intent) = (get(&case, "nonce"), get(&case, "intent"));
        let proof = PinProof::new(&pin, &key, &nonce, &intent, get(&case, "secret"));
        assert_eq!(case["verifier"], json!(pin.key_verifier(&key)));
        assert_eq!(case["intent_digest"], json!(proof.intent));
        assert_eq!(case["proof"], json!(proof.proof));
        check_envelope(&case, &proof);
    }
}

#[test]
fn key_requests() {
    for case in cases("key_requests") {
        let secret: BindingSecret = get(&case, "secret");
        let action = match get(&case, "purpose") {
            Purpose::Revoke => KeyAction::Revoke(get(&case, "text")),
            Purpose::ResetPin => KeyAction::ResetPin(get(&case, "text")),
            _ => KeyAction::ChangePin {
                old: get::<Pin>(&case, "old_pin")
                    .key_verifier(&get(&case, "key_id"))
                    .prove(&get(&case, "nonce"), &secret.binding()),
                new: get(&case, "text"),
            },
        };
        let (username, certificate_id) = (get(&case, "username"), get(&case, "certificate_id"));
        check_envelope(
            &case,
            &KeyRequest {
                username,
                secret,
                certificate_id,
                action,
            },
        );
    }
}

#[test]
fn new_kyc_pins() {
    for case in cases("new_kyc_pins") {
        check_envelope(
            &case,
            &NewKycPin {
                secret: get(&case, "secret"),
                pin: get(&case, "pin"),
            },
        );
    }
}
