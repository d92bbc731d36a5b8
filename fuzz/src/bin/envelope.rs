//! An envelope that we did not seal never opens, and a plaintext has one meaning.
#![no_main]

use muhar_protocol::{
    Blob, Envelope, KycLogin, NewPin, Nonce, PinProof, Sealable, Service, TransportKey,
};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    if let Ok(envelope) = Envelope::try_from(Blob(bytes.into())) {
        let key = TransportKey {
            expires: Default::default(),
            suite: Default::default(),
            service: Service::Sam,
            version: 1,
            point: Blob(vec![4; 65]),
        };
        assert!(
            envelope
                .open::<PinProof>(&vec![7; 32].into(), &key, &Nonce([9; 32]))
                .is_none()
        );
    }
    // A hostile KMS can seal any plaintext.
    round_trip::<KycLogin>(bytes);
    round_trip::<PinProof>(bytes);
    if let Some(chosen) = round_trip::<NewPin>(bytes) {
        let _ = chosen.pin.check_policy();
    }
});

fn round_trip<C: Sealable>(plaintext: &[u8]) -> Option<C> {
    let credential = C::decode(plaintext)?;
    let encoded = credential.encode();
    assert_eq!(encoded.len(), 512);
    assert_eq!(C::decode(&encoded).unwrap().encode(), encoded);
    Some(credential)
}
