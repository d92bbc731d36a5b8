//! What the targets and their seeds share. Paths start at the `fuzz` directory.

use std::path::Path;
use std::sync::LazyLock;

use jiff::Timestamp;
use muhar_esign::{InputHash, SignRequest};
use muhar_pki::Certificate;
use muhar_protocol::{DocHash, SignatureType};

pub const NOW: Timestamp = Timestamp::constant(1_800_000_000, 0);
pub const HASH: DocHash = DocHash([0x5a; 32]);
pub const SIGNER_FILE: &str = "corpus/signer.pem";
pub const MULTIPART: &[u8] = b"multipart/form-data; boundary=edge";

/// Its key signed the seeds, and was then thrown away.
pub static SIGNER: LazyLock<Certificate> =
    LazyLock::new(|| Certificate::read(Path::new(SIGNER_FILE)).expect("`scripts/fuzz` makes it"));

/// The one request that the signer ever signed.
pub fn request() -> SignRequest {
    let document = InputHash {
        id: 1,
        hash: HASH,
        signature_type: SignatureType::Pkcs7Pdf,
        info: "पट्टा & <terms>".into(),
        url: "https://asp.example/1?a=b".parse().ok(),
    };
    SignRequest {
        flow: Default::default(),
        asp: "asp".parse().unwrap(),
        txn: "txn-1".parse().unwrap(),
        ts: NOW,
        signer: "0000012345@Mobile.esp".parse().ok(),
        wait_minutes: 5,
        response_url: "https://asp.example/callback".parse().ok(),
        redirect_url: None,
        prefers_rsa: Some(true),
        documents: vec![document],
    }
}
