use aws_lc_rs::agreement::{ECDH_P256, PrivateKey};

use crate::harness::{Demo, Hostile, PIN};

#[test]
pub(super) fn i4_private_keys_are_in_clear_only_inside_the_hsm() {
    let demo = Demo::ttp();
    let kms = Hostile::new(&demo);
    let key = kms.enrol(&demo.users[0]);
    kms.authenticate(&key, PIN).unwrap();

    // OpenSC's tool, with the token's own PIN, is the judge of what the token allows.
    let tool = |service: &str, options: &str| demo.pkcs11_tool(service, options);
    let mut usages = Vec::new();
    for service in ["sam", "kyc", "ca", "kms"] {
        let listing = ["secrkey", "privkey"]
            .map(|kind| tool(service, &format!("--list-objects --type {kind}")).ok());
        for object in listing.concat().split("Key Object").skip(1) {
            let field = |name| {
                object
                    .lines()
                    .find_map(|line| line.trim().strip_prefix(name))
                    .unwrap()
                    .trim()
                    .to_owned()
            };
            let never_left = ["log-signing", "device-identity", "ca-ocsp"]
                .iter()
                .any(|key| field("label:").starts_with(&format!("muhar-{key}-")));
            let access = field("Access:");
            assert_eq!(
                access,
                if never_left {
                    "sensitive, always sensitive, never extractable, local"
                } else {
                    "sensitive"
                }
            );
            usages.extend(
                (service == "sam").then(|| format!("{}: {}", field("label:"), field("Usage:"))),
            );
        }
    }
    // A device has a key of its own in place of the log's.
    let own = if demo.is_resident() {
        "device-identity"
    } else {
        "log-signing"
    };
    assert_eq!(
        usages
            .extract_if(.., |usage| *usage == format!("muhar-{own}-1: sign"))
            .count(),
        1
    );
    usages.sort();
    assert_eq!(
        usages,
        [
            "muhar-log-sealing-1: encrypt, decrypt",
            "muhar-log-standby-1: sign",
            "muhar-sam-identity-1: sign",
            "muhar-sam-sealing-1: encrypt, decrypt",
            "muhar-sam-transport-1: derive",
            "muhar-sam-wrapping-1: wrap, unwrap",
        ]
    );
    let (wrapping, block) = (hex::encode("muhar-sam-wrapping-1"), demo.file([0; 16]));
    tool(
        "sam",
        &format!("--read-object --type secrkey --id {wrapping}"),
    )
    .fails_with("SENSITIVE");
    tool(
        "sam",
        &format!("--decrypt -m AES-ECB --id {wrapping} -i {block}"),
    )
    .fails_with("KEY_FUNCTION_NOT_PERMITTED");
    tool(
        "sam",
        &format!("--set-id 01 --type secrkey --id {wrapping}"),
    )
    .fails_with("C_SetAttributeValue");

    // No 32 bytes of the stored record are the private key.
    let record = hex::decode(demo.sql("sam", "SELECT hex(record) FROM keys")).unwrap();
    let point = |scalar: &[u8]| {
        Some(
            PrivateKey::from_private_key(&ECDH_P256, scalar)
                .ok()?
                .compute_public_key()
                .ok()?
                .as_ref()
                .to_vec(),
        )
    };
    let points: Vec<_> = record.windows(32).filter_map(point).collect();
    assert!(points.len() > 1000 && points[0].len() == key.certificate.public_key().bits().len());
    assert!(
        points
            .iter()
            .all(|point| point != key.certificate.public_key().bits())
    );
}
