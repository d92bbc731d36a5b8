//! Requests that we sign ourselves. `tests/` has those that other programs sign.

use jiff::Timestamp;
use muhar_pki::{KeyAlgorithm, PrivateKey};
use muhar_protocol::{DocHash, SignatureType};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use crate::*;

const NOW: Timestamp = Timestamp::constant(1_800_000_000, 0);

fn signed(info: &str) -> (String, PrivateKey) {
    let request = SignRequest {
        flow: Default::default(),
        asp: "asp".parse().unwrap(),
        txn: "txn-1".parse().unwrap(),
        ts: NOW,
        signer: Some("98000 00001@Mobile.esp".parse().unwrap()),
        wait_minutes: 5,
        response_url: Some("https://asp.example/?a=1&b=2".parse().unwrap()),
        redirect_url: None,
        prefers_rsa: Some(true),
        documents: vec![InputHash {
            id: 1,
            hash: DocHash([0xab; 32]),
            signature_type: SignatureType::Pkcs7,
            info: info.into(),
            url: "https://asp.example/1".parse().ok(),
        }],
    };
    let key = PrivateKey::generate(KeyAlgorithm::P256).unwrap();
    (XmlDraft::sign(request.to_xml(), &key, None).unwrap(), key)
}

fn read(bytes: &[u8], key: &PrivateKey) -> Option<SignRequest> {
    let text = decode(bytes).ok()?;
    let message = Message::parse(&text, SignRequest::ROOT).ok()?;
    SignRequest::read(message.verify(key.public_key(), false).ok()?, NOW).ok()
}

#[test]
fn comment_cannot_cut_a_signed_value_short() {
    let (xml, key) = signed("Lease");
    let split = xml.replace(">abab", ">ab<!-- unsigned -->ab");
    assert_eq!(
        read(split.as_bytes(), &key).unwrap().documents[0].hash,
        DocHash([0xab; 32])
    );
}

#[test]
fn deep_or_crowded_xml_is_refused() {
    let nested = |depth| {
        format!(
            "<Esign>{}{}</Esign>",
            "<a>".repeat(depth),
            "</a>".repeat(depth)
        )
    };
    assert!(Message::parse(&nested(10), "Esign").is_ok());
    assert!(Message::parse(&nested(20), "Esign").is_err());
    assert!(Message::parse(&format!("<Esign>{}</Esign>", "<a/>".repeat(5000)), "Esign").is_err());
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

    #[test]
    fn any_description_comes_back_as_it_was_written(info in "[!-~क-ह😀]([ -~क-ह😀]{0,48}[!-~])?") {
        let (xml, key) = signed(&info);
        prop_assert_eq!(&read(xml.as_bytes(), &key).unwrap().documents[0].info, &info);
    }

    #[test]
    fn damaged_request_is_refused_or_means_the_same(at: prop::sample::Index, cut in 0..3usize, insert in "[ -~]{0,2}") {
        let (xml, key) = signed("Lease");
        let original = read(xml.as_bytes(), &key).unwrap();
        let at = at.index(xml.len() - cut);
        let damaged = [&xml[..at], &insert, &xml[at + cut..]].concat();
        if let Some(request) = read(damaged.as_bytes(), &key) {
            prop_assert_eq!(format!("{request:?}"), format!("{original:?}"));
        }
    }
}
