//! A passkey that is bound to a key. The SAM checks it itself, so no KYC service stands in for it.

use alloc::string::String;

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use muhar_x509::sha256;
use serde::{Deserialize, Serialize};

use crate::fields::BLOCK_BYTES;
use crate::{Blob, Credential, Crypto, Digest, Nonce, hash_fields, unpack};

const PRESENT_AND_VERIFIED: u8 = 0b101;
/// Above an RSA-4096 key, the longest credential id, an origin and an assertion together.
const MAX_PART_BYTES: usize = 6144;

#[derive(Clone, Deserialize, Eq, PartialEq, Serialize)]
#[serde(deny_unknown_fields)]
pub struct Passkey {
    /// A DER `SubjectPublicKeyInfo`, for ES256 or RS256.
    pub key: Blob,
    /// The relying party's id, and the origin of the page that made it.
    pub domain: String,
    pub origin: String,
}

/// What `navigator.credentials.get` gives.
#[derive(Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub struct Assertion {
    pub client_data: Blob,
    pub authenticator_data: Blob,
    pub signature: Blob,
}

/// A credential, and after its one block what its sender has to say of passkeys.
pub struct WithPasskey<C>(pub C, pub PasskeyPart);

#[derive(Default, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub struct PasskeyPart {
    /// By the passkey that the key has.
    pub assertion: Option<Assertion>,
    /// The one that it is to have.
    pub new: Option<Passkey>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct ClientData {
    r#type: String,
    challenge: String,
    origin: String,
    #[serde(default)]
    cross_origin: bool,
}

impl Passkey {
    /// `subject` is an intent's digest, or for any other request its grant's binding.
    pub fn challenge(nonce: &Nonce, subject: &Digest) -> Digest {
        hash_fields(&[b"muhar/1 passkey", &nonce.0, &subject.0])
    }

    /// WebAuthn Level 3, 7.2. A challenge works once, so the counter would add nothing.
    pub fn has_made(&self, crypto: &impl Crypto, made: &Assertion, challenge: &Digest) -> bool {
        let is_meant = |client: ClientData| {
            client.r#type == "webauthn.get"
                && client.challenge == BASE64_URL_SAFE_NO_PAD.encode(challenge.0)
                && client.origin == self.origin
                && !client.cross_origin
        };
        let data = &made.authenticator_data;
        let signed = [data, &sha256(&made.client_data)[..]].concat();
        let flags = data.get(32).map(|flags| flags & PRESENT_AND_VERIFIED);
        serde_json::from_slice(&made.client_data).is_ok_and(is_meant)
            && data.starts_with(&sha256(self.domain.as_bytes()))
            && flags == Some(PRESENT_AND_VERIFIED)
            && crypto.verify(&self.key, &sha256(&signed), &made.signature)
    }
}

impl<C: Credential> Credential for WithPasskey<C> {
    const INFO: &str = C::INFO;

    fn decode(plaintext: &[u8]) -> Option<Self> {
        let (first, rest) = plaintext.split_at_checked(BLOCK_BYTES)?;
        let part = match rest.len() {
            0 => PasskeyPart::default(),
            1..=MAX_PART_BYTES => serde_json::from_slice(unpack::<1>(rest)?[0]).ok()?,
            _ => return None,
        };
        Some(Self(C::decode(first)?, part))
    }
}
