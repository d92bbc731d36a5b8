use aws_lc_rs::agreement::{self, ECDH_P256, PrivateKey, UnparsedPublicKey};
use hpke::aead::AesGcm256;
use hpke::kdf::HkdfSha256;
use hpke::kem::DhP256HkdfSha256 as Kem;
use hpke::{Deserializable, OpModeR, OpModeS, Serializable};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;
use crate::{BindingSecret, CertificateId, NewPin, PinProof, Service, Software};

const SCALAR: [u8; 32] = [7; 32];
const NONCE: Nonce = Nonce([9; 32]);

fn recipient() -> (PrivateKey, TransportKey) {
    recipient_of(Suite::Hpke)
}

fn recipient_of(suite: Suite) -> (PrivateKey, TransportKey) {
    let private = PrivateKey::from_private_key(&ECDH_P256, &SCALAR).unwrap();
    let key = TransportKey {
        expires: Default::default(),
        service: Service::Sam,
        version: 1,
        suite,
        point: Blob(private.compute_public_key().unwrap().as_ref().to_vec()),
    };
    (private, key)
}

fn open<C: Credential>(envelope: &Envelope, nonce: &Nonce) -> Option<C> {
    let (private, key) = recipient_of(envelope.suite());
    let sender = UnparsedPublicKey::new(&ECDH_P256, envelope.sender_point());
    let shared = agreement::agree(&private, sender, (), |shared| Ok(shared.to_vec()));
    let mut shared = shared.unwrap();
    if let Some(seed) = envelope.seed() {
        shared = Software
            .decrypt(&x963(&shared), &seed.iv, seed.associated, seed.ciphertext)?
            .to_vec();
    }
    envelope.open(&shared.into(), &key, nonce)
}

fn new_pin(pin: &str) -> NewPin {
    NewPin {
        username: "demo".parse().unwrap(),
        secret: BindingSecret::random(),
        certificate_id: CertificateId([3; 32]),
        pin: pin.parse().unwrap(),
    }
}

#[test]
fn hpke_crate_opens_what_we_seal() {
    let credential = new_pin("739154");
    let envelope = Envelope::seal(&credential, &recipient().1, &NONCE).unwrap();
    let opened = hpke::single_shot_open::<AesGcm256, HkdfSha256, Kem>(
        &OpModeR::Base,
        &Deserializable::from_bytes(&SCALAR).unwrap(),
        &Deserializable::from_bytes(envelope.sender_point()).unwrap(),
        NewPin::INFO.as_bytes(),
        &envelope.0[HEADER_BYTES + POINT_BYTES..],
        &NONCE.0,
    );
    assert_eq!(opened.unwrap(), *credential.encode());
}

#[test]
fn we_open_what_the_hpke_crate_seals() {
    let credential = new_pin("739154");
    let (sender, ciphertext) = hpke::single_shot_seal::<AesGcm256, HkdfSha256, Kem>(
        &OpModeS::Base,
        &Deserializable::from_bytes(&recipient().1.point).unwrap(),
        NewPin::INFO.as_bytes(),
        &credential.encode(),
        &NONCE.0,
    )
    .unwrap();
    let bytes = [&[1, 0, 0, 0, 1], &sender.to_bytes()[..], &ciphertext].concat();
    let opened: NewPin = open(&Blob(bytes).try_into().unwrap(), &NONCE).unwrap();
    assert_eq!(opened.encode(), credential.encode());
}

#[test]
fn secret_that_is_only_hashed_is_the_same_secret() {
    let hash_after = |start: &[u8]| {
        let hash = muhar_pki::sha256(&[start, &SCALAR].concat());
        Ok::<_, ()>(hash.to_vec().into())
    };
    assert!(SharedSecret::by_hashing(hash_after) == Ok(SharedSecret::new(&SCALAR)));
}

#[test]
fn envelope_opens_only_for_its_nonce_and_purpose() {
    let envelope = Envelope::seal(&new_pin("739154"), &recipient().1, &NONCE).unwrap();
    assert!(open::<NewPin>(&envelope, &NONCE).is_some());
    assert!(open::<NewPin>(&envelope, &Nonce([8; 32])).is_none());
    assert!(open::<PinProof>(&envelope, &NONCE).is_none());
}

#[test]
fn envelope_of_the_other_suite_is_refused_before_any_ecdh() {
    for (sealed, offered) in [(Suite::Hpke, Suite::X963), (Suite::X963, Suite::Hpke)] {
        let envelope = Envelope::seal(&new_pin("739154"), &recipient_of(sealed).1, &NONCE).unwrap();
        assert!(open::<NewPin>(&envelope, &NONCE).is_some());
        let refusal = envelope
            .recipient_among(&[recipient_of(offered).1])
            .unwrap_err();
        assert_eq!(refusal.code, Code::BadEnvelope);
    }
}

#[test]
fn point_off_the_curve_is_refused_before_any_ecdh() {
    let Envelope(mut bytes) = Envelope::seal(&new_pin("739154"), &recipient().1, &NONCE).unwrap();
    bytes[HEADER_BYTES + 40] ^= 1;
    assert!(Envelope::try_from(Blob(bytes)).is_err());
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

    #[test]
    fn length_does_not_depend_on_the_pin(pin in "[0-9a-zक-न😀-😏]{1,64}") {
        let envelope = Envelope::seal(&new_pin(&pin), &recipient().1, &NONCE).unwrap();
        prop_assert_eq!(envelope.0.len(), 598);
    }

    #[test]
    fn any_changed_bit_is_refused(
        suite in prop_oneof![Just(Suite::Hpke), Just(Suite::X963)],
        byte in prop_oneof![0..118usize, 0..598usize],
        bit in 0..8u8,
    ) {
        let Envelope(mut bytes) = Envelope::seal(&new_pin("739154"), &recipient_of(suite).1, &NONCE).unwrap();
        bytes[byte] ^= 1 << bit;
        let changed = Envelope::try_from(Blob(bytes)).ok();
        prop_assert!(changed.and_then(|envelope| open::<NewPin>(&envelope, &NONCE)).is_none());
    }
}
