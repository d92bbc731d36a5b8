//! Whatever verifies must say what was signed.
#![no_main]

use muhar_esign::{Message, SignRequest};
use muhar_fuzz::{NOW, SIGNER, request};

libfuzzer_sys::fuzz_target!(|xml: &str| {
    if let Ok(message) = Message::parse(xml, SignRequest::ROOT)
        && let Ok(verified) = message.verify(SIGNER.public_key(), true)
    {
        let read = SignRequest::read(verified, NOW).unwrap();
        assert_eq!(format!("{read:?}"), format!("{:?}", request()));
    }
});
