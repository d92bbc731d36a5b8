//! `PublicKeyRegistration` (eSign 3.3, 4.3.6.3).

use jiff::{SignedDuration, Timestamp};
use muhar_pki::PublicKey;

use crate::{Message, Node, SignerId, XmlError, time};

const ROOT: &str = "PublicKeyRegistration";
const ALGORITHMS: [&str; 5] = ["RSA2048", "RSA4096", "ECC-P256", "ECC-P384", "ECC-P521"];
const TOLERANCE: SignedDuration = SignedDuration::from_mins(30);

pub struct KeyRegistration {
    pub signer: SignerId,
    pub key: PublicKey,
}

impl KeyRegistration {
    pub const CONSENT: &str = "I hereby agree that this public key be registered against my signer id and used during all subsequent authentications.";

    /// It must be signed by the very key that it holds.
    pub fn verify(xml: &str, now: Timestamp) -> Result<Self, XmlError> {
        let fault = |text: &str| XmlError(text.into());
        let message = Message::parse(xml, ROOT)?;
        let data = message.root().child("PublicKeyData")?;
        let data = data.ok_or_else(|| fault("there is no PublicKeyData"))?;
        let key = data.base64().and_then(|der| PublicKey::from_der(&der).ok());
        let key =
            key.ok_or_else(|| fault("PublicKeyData must be a SubjectPublicKeyInfo in base64"))?;
        message
            .verify(&key, false)
            .map_err(|error| XmlError(error.to_string()))?;

        let named = data.attribute(&["Algorithm"])?;
        if named != algorithm(&key) || !ALGORITHMS.contains(&named) {
            return Err(XmlError(format!(
                "Algorithm must be the key's own, and one of {}",
                ALGORITHMS.join(", ")
            )));
        }
        if data.attribute(&["Consent"])? != Self::CONSENT {
            return Err(XmlError(format!("Consent must be: {}", Self::CONSENT)));
        }
        if time::parse(data.attribute(&["TimeStamp"])?)
            .is_none_or(|ts| ts.duration_since(now).abs() > TOLERANCE)
        {
            return Err(fault("TimeStamp must be within 30 minutes of now, in IST"));
        }
        Ok(Self {
            signer: data.parse(&["SignerId"], fault)?,
            key,
        })
    }

    pub fn to_xml(&self, now: Timestamp) -> Node {
        let data = Node::new("PublicKeyData")
            .with("SignerId", &self.signer)
            .with("TimeStamp", time::format(now))
            .with("Algorithm", algorithm(&self.key))
            .with("Consent", Self::CONSENT);
        Node::new(ROOT).child(data.base64(&self.key.to_der()))
    }
}

fn algorithm(key: &PublicKey) -> String {
    let family = if key.is_rsa() { "RSA" } else { "ECC-P" };
    format!("{family}{}", key.size())
}
