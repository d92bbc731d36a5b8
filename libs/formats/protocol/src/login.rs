//! What a client seals to the KYC service to authenticate (Remote 5.2; eSign 3.3, 4.3).

use std::str::FromStr;

use zeroize::Zeroizing;

use crate::{
    Assertion, BindingSecret, Blob, Credential, Digest, Invalid, Nonce, Pin, PinHash, Proof,
    Purpose, RevocationCode, Sealable, Username, Verifier, deserialize_from_text, hash_fields,
    join, pack, parse, secret_bytes, unpack,
};

/// In the words that eSign 3.3, 4.4.3.1 prescribes.
pub const CONSENT: &str = "I hereby authorize this KYC Information authentication.";

pub struct KycLogin {
    pub username: Username,
    pub purpose: Purpose,
    pub secret: BindingSecret,
    /// Absent where the second factor is enough.
    pub proof: Option<Proof>,
    pub second: SecondFactor,
    /// For a signature, what is approved. The grant repeats it (I2).
    pub intent: Option<Digest>,
    /// Only for a service that stands in front of another eKYC provider, which wants this form.
    pub pin_hash: Option<PinHash>,
}

pub enum SecondFactor {
    None,
    /// From an authenticator app, an SMS or an email.
    Code(Otp),
    Passkey(Assertion),
    /// A signature of [`to_be_signed`].
    Key(Blob),
    Token(AccessToken),
    /// It stands alone, and only for [`Purpose::Revoke`].
    RevocationCode(RevocationCode),
}

secret_bytes!(
    /// A mobile access token (eSign 3.3, 4.3.4).
    AccessToken
);

impl AccessToken {
    pub fn random() -> Self {
        Self(muhar_pki::random())
    }

    /// What the KYC service keeps in its place.
    pub fn digest(&self) -> Digest {
        hash_fields(&[b"muhar/1 access token", &self.0])
    }

    pub fn reveal(&self) -> Zeroizing<String> {
        hex::encode(self.0).into()
    }
}

/// A one-time code. Spaces, as authenticator apps show them, are dropped.
pub struct Otp(Zeroizing<String>);

impl Otp {
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl FromStr for Otp {
    type Err = Invalid;

    fn from_str(typed: &str) -> Result<Self, Invalid> {
        let mut code = Zeroizing::new(String::with_capacity(typed.len()));
        code.extend(typed.split_whitespace());
        match code.len() == 6 && code.bytes().all(|byte| byte.is_ascii_digit()) {
            true => Ok(Self(code)),
            false => Err(Invalid("a one-time code has six digits")),
        }
    }
}

deserialize_from_text!(Otp);

/// For the KYC service, beside a [`KycLogin`] with the same secret: the account's next PIN.
pub struct NewKycPin {
    pub secret: BindingSecret,
    pub pin: Pin,
}

impl Credential for NewKycPin {
    const INFO: &str = "muhar/1 new kyc pin";

    fn decode(plaintext: &[u8]) -> Option<Self> {
        let [secret, pin] = unpack(plaintext)?;
        Some(Self {
            secret: BindingSecret(secret.try_into().ok()?),
            pin: parse(pin)?,
        })
    }
}

impl Sealable for NewKycPin {
    fn encode(&self) -> Zeroizing<Vec<u8>> {
        pack(&[&self.secret.0, self.pin.as_bytes()])
    }
}

/// What a registered key signs. A passkey's challenge is its hash.
pub fn to_be_signed(reference: &str) -> String {
    format!("{reference}|{CONSENT}")
}

impl KycLogin {
    pub fn new(
        username: Username,
        purpose: Purpose,
        secret: BindingSecret,
        pin: Option<&Pin>,
        otp: Otp,
        nonce: &Nonce,
    ) -> Self {
        Self {
            second: SecondFactor::Code(otp),
            ..Self::begin(username, purpose, secret, pin, nonce)
        }
    }

    /// With no second factor yet.
    pub fn begin(
        username: Username,
        purpose: Purpose,
        secret: BindingSecret,
        pin: Option<&Pin>,
        nonce: &Nonce,
    ) -> Self {
        let proof = pin.map(|pin| {
            pin.account_verifier(&username)
                .prove(nonce, &secret.binding())
        });
        Self {
            username,
            purpose,
            secret,
            proof,
            second: SecondFactor::None,
            intent: None,
            pin_hash: None,
        }
    }

    /// Whether the proof was made from this verifier's PIN, for this nonce.
    pub fn proves(&self, verifier: &Verifier, nonce: &Nonce) -> bool {
        self.proof == Some(verifier.prove(nonce, &self.secret.binding()))
    }

    /// Names this login, so that a signature made for it is good for no other.
    pub fn reference(&self, nonce: &Nonce) -> String {
        let fields: &[&[u8]] = &[
            b"muhar/1 login reference",
            self.username.as_str().as_bytes(),
            self.purpose.as_str().as_bytes(),
            &nonce.0,
            &self.secret.binding().0,
            self.intent.as_ref().map_or(&[], |intent| &intent.0),
        ];
        hash_fields(fields).to_string()
    }
}

impl Credential for KycLogin {
    const INFO: &str = "muhar/1 kyc login";

    fn decode(plaintext: &[u8]) -> Option<Self> {
        let [username, purpose, secret, proof, second, intent, pin_hash] = unpack(plaintext)?;
        let optional = |field: &[u8]| match field {
            [] => Some(None),
            _ => field.try_into().ok().map(Some),
        };
        Some(Self {
            username: parse(username)?,
            purpose: parse(purpose)?,
            secret: BindingSecret(secret.try_into().ok()?),
            proof: optional(proof)?.map(Proof),
            second: SecondFactor::decode(second)?,
            intent: optional(intent)?.map(Digest),
            pin_hash: optional(pin_hash)?.map(PinHash),
        })
    }
}

impl Sealable for KycLogin {
    fn encode(&self) -> Zeroizing<Vec<u8>> {
        pack(&[
            self.username.as_str().as_bytes(),
            self.purpose.as_str().as_bytes(),
            &self.secret.0,
            self.proof.as_ref().map_or(&[], |proof| &proof.0),
            &self.second.encode(),
            self.intent.as_ref().map_or(&[], |intent| &intent.0),
            self.pin_hash.as_ref().map_or(&[], |hash| &hash.0),
        ])
    }
}

impl SecondFactor {
    fn encode(&self) -> Zeroizing<Vec<u8>> {
        match self {
            Self::None => Zeroizing::default(),
            Self::Code(code) => code.as_str().as_bytes().to_vec().into(),
            Self::Passkey(made) => {
                let (client, authenticator) = (&made.client_data, &made.authenticator_data);
                join(&[b"passkey", &made.signature, client, authenticator], 0)
            }
            Self::Key(signature) => join(&[b"key", signature, b"", b""], 0),
            Self::Token(token) => join(&[b"token", &token.0, b"", b""], 0),
            Self::RevocationCode(code) => join(&[b"revocation-code", code.as_bytes(), b"", b""], 0),
        }
    }

    fn decode(field: &[u8]) -> Option<Self> {
        let blob = |bytes: &[u8]| Blob(bytes.into());
        Some(match unpack(field) {
            None if field.is_empty() => Self::None,
            None => Self::Code(parse(field)?),
            Some([b"passkey", signature, client, authenticator]) => Self::Passkey(Assertion {
                client_data: blob(client),
                authenticator_data: blob(authenticator),
                signature: blob(signature),
            }),
            Some([b"key", signature, [], []]) => Self::Key(blob(signature)),
            Some([b"token", token, [], []]) => Self::Token(AccessToken(token.try_into().ok()?)),
            Some([b"revocation-code", code, [], []]) => Self::RevocationCode(parse(code)?),
            Some(_) => return None,
        })
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn every_second_factor_survives_its_encoding(kind in 0..6, bytes in prop::collection::vec(any::<u8>(), 0..700), intent: Option<[u8; 32]>) {
            let pin: Pin = "739154".parse().unwrap();
            let mut login = KycLogin::begin("demo".parse().unwrap(), Purpose::SignOnce, BindingSecret::random(), Some(&pin), &Nonce([1; 32]));
            (login.intent, login.pin_hash) = (intent.map(Digest), Some(pin.hash()));
            login.second = match kind {
                0 => SecondFactor::None,
                1 => SecondFactor::Code("000123".parse().unwrap()),
                2 => SecondFactor::Passkey(Assertion { client_data: Blob(bytes), authenticator_data: Blob(vec![1]), signature: Blob(vec![2]) }),
                3 => SecondFactor::Key(Blob(bytes)),
                4 => SecondFactor::RevocationCode(RevocationCode::random()),
                _ => SecondFactor::Token(AccessToken::random()),
            };
            let encoded = login.encode();
            prop_assert_eq!(encoded.len() % 512, 0);
            prop_assert_eq!(&*KycLogin::decode(&encoded).unwrap().encode(), &*encoded);
        }
    }
}
