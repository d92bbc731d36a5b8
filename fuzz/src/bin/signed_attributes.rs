//! Whatever the SAM would sign has one `messageDigest`, the approved one, to a second parser too.
#![no_main]

use der::Decode;
use der::oid::db::rfc5911::ID_MESSAGE_DIGEST;
use muhar_fuzz::{HASH, SIGNER};
use muhar_pki::SignedChoices;
use x509_cert::attr::Attributes;

libfuzzer_sys::fuzz_target!(|der: &[u8]| {
    if let Some(choices) = SignedChoices::read(der, &*SIGNER, &HASH.0) {
        let attributes = Attributes::from_der(der).unwrap();
        assert_eq!(attributes.len(), 4 + usize::from(choices.archive.is_some()));
        let digests = attributes
            .iter()
            .filter(|attribute| attribute.oid == ID_MESSAGE_DIGEST);
        let values: Vec<_> = digests
            .flat_map(|attribute| attribute.values.iter())
            .map(|value| value.value())
            .collect();
        assert_eq!(values, [HASH.0]);
    }
});
