//! WebAuthn's checks for a relying party that asks for no attestation (Level 3, 7.1 and 7.2).

use anyhow::{Context, Result, ensure};
use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use jiff::{SignedDuration, Timestamp};
use muhar_pki::{PublicKey, sha256};
use muhar_protocol::{Assertion, Blob, to_be_signed};
use serde::{Deserialize, Serialize};
use url::Url;

use super::factors::is_signed;

/// eSign 3.3, 4.3.5.1.
const LIFETIME: SignedDuration = SignedDuration::from_hours(24 * 365);
const PRESENT_AND_VERIFIED: u8 = 0b101;

#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct RelyingParty {
    /// Passkeys belong to it for good, so it cannot be changed without losing them.
    pub(crate) domain: String,
    /// Those of the KMS's pages.
    origins: Vec<Url>,
}

#[derive(Deserialize, Serialize)]
pub(crate) struct Passkey {
    public_key: Blob,
    counter: u32,
    pub(crate) expires: Timestamp,
}

/// What `navigator.credentials.create` gives.
#[derive(Deserialize)]
pub(crate) struct Creation {
    client_data: Blob,
    authenticator_data: Blob,
    public_key: Blob,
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

impl RelyingParty {
    pub(crate) fn check(&self) -> Result<()> {
        ensure!(!self.origins.is_empty(), "passkeys.origins is empty");
        for origin in &self.origins {
            let rest = origin
                .domain()
                .and_then(|host| host.strip_suffix(&self.domain));
            rest.filter(|rest| rest.is_empty() || rest.ends_with('.'))
                .with_context(|| format!("passkeys.origins: {origin} is not in passkeys.domain"))?;
        }
        Ok(())
    }

    pub(crate) fn register(
        &self,
        made: Creation,
        challenge: &[u8],
        now: Timestamp,
    ) -> Option<Passkey> {
        let (client, authenticator) = (&made.client_data, &made.authenticator_data);
        let counter = self.counter("webauthn.create", challenge, client, authenticator)?;
        let key = PublicKey::from_der(&made.public_key)
            .ok()
            .filter(|key| !key.is_rsa() || key.size() >= 2048)?;
        Some(Passkey {
            public_key: Blob(key.to_der()),
            counter,
            expires: now + LIFETIME,
        })
    }

    /// A counter that does not grow shows a copied key. Synced passkeys keep none, and give 0.
    pub(crate) fn accept(
        &self,
        passkey: &mut Passkey,
        reference: &str,
        made: &Assertion,
        now: Timestamp,
    ) -> bool {
        let challenge = sha256(to_be_signed(reference).as_bytes());
        let (client, authenticator) = (&made.client_data, &made.authenticator_data);
        let signed = [authenticator, &sha256(client)[..]].concat();
        let counter = self
            .counter("webauthn.get", &challenge, client, authenticator)
            .filter(|&counter| counter > passkey.counter || (counter, passkey.counter) == (0, 0))
            .filter(|_| {
                now < passkey.expires && is_signed(&passkey.public_key, &signed, &made.signature)
            });
        counter.map(|counter| passkey.counter = counter).is_some()
    }

    /// The signature counter, if all else is as it must be.
    fn counter(
        &self,
        kind: &str,
        challenge: &[u8],
        client: &[u8],
        authenticator: &[u8],
    ) -> Option<u32> {
        let client: ClientData = serde_json::from_slice(client).ok()?;
        let (domain, rest) = authenticator.split_first_chunk::<32>()?;
        let (flags, rest) = rest.split_first()?;
        let is_origin = |url: &Url| url.origin().ascii_serialization() == client.origin;
        let is_sound = client.r#type == kind
            && client.challenge == BASE64_URL_SAFE_NO_PAD.encode(challenge)
            && self.origins.iter().any(is_origin)
            && !client.cross_origin
            && *domain == sha256(self.domain.as_bytes())
            && flags & PRESENT_AND_VERIFIED == PRESENT_AND_VERIFIED;
        is_sound.then_some(u32::from_be_bytes(*rest.first_chunk()?))
    }
}

#[cfg(test)]
mod tests {
    use muhar_pki::{KeyAlgorithm, PrivateKey};

    use super::*;

    #[test]
    fn assertion_is_refused_for_each_fault_alone() {
        let party = RelyingParty {
            domain: "esp.example".into(),
            origins: vec!["https://sign.esp.example".parse().unwrap()],
        };
        let (key, now) = (
            PrivateKey::generate(KeyAlgorithm::P256).unwrap(),
            Timestamp::UNIX_EPOCH,
        );
        let challenge = BASE64_URL_SAFE_NO_PAD.encode(sha256(to_be_signed("a").as_bytes()));
        let client = format!(
            r#"{{"type":"webauthn.get","challenge":"{challenge}","origin":"https://sign.esp.example","crossOrigin":false}}"#
        );
        let accepts = |client: &str, domain: &str, flags: u8, counter: u8, reference, now| {
            let data = [&sha256(domain.as_bytes())[..], &[flags, 0, 0, 0, counter]].concat();
            let signature = key
                .sign(&sha256(&[&data[..], &sha256(client.as_bytes())].concat()))
                .unwrap();
            let made = Assertion {
                client_data: Blob(client.into()),
                authenticator_data: Blob(data),
                signature: Blob(signature),
            };
            let mut passkey = Passkey {
                public_key: Blob(key.public_key().to_der()),
                counter: 7,
                expires: Timestamp::UNIX_EPOCH + LIFETIME,
            };
            party.accept(&mut passkey, reference, &made, now)
        };
        assert!(accepts(&client, "esp.example", 5, 8, "a", now));
        for (old, new) in [(".get", ".create"), ("sign.", "other."), ("false", "true")] {
            assert!(
                !accepts(&client.replace(old, new), "esp.example", 5, 8, "a", now),
                "{new}"
            );
        }
        assert!(!accepts(&client, "other.example", 5, 8, "a", now));
        assert!(!accepts(&client, "esp.example", 1, 8, "a", now));
        assert!(!accepts(&client, "esp.example", 5, 7, "a", now));
        assert!(!accepts(&client, "esp.example", 5, 8, "b", now));
        assert!(!accepts(&client, "esp.example", 5, 8, "a", now + LIFETIME));
    }
}
