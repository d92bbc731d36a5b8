//! The second factors that an account registers, but for passkeys (eSign 3.3, 4.3).

use jiff::{SignedDuration, Timestamp};
use muhar_pki::{HashAlgorithm, PublicKey, sha256};
use muhar_protocol::{AccessToken, AspId, Blob, Digest, to_be_signed};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde::{Deserialize, Serialize};
use totp_rs::{Builder, Secret};
use zeroize::Zeroizing;

use super::typed_code::Typed;

pub(crate) const STEP_SECONDS: i64 = 30;
/// 4.3.6.1: three years.
const KEY_LIFETIME: SignedDuration = SignedDuration::from_hours(24 * 1095);
/// 4.3.4.1: three months, of which the shortest have 89 days.
pub(crate) const TOKEN_IDLE: SignedDuration = SignedDuration::from_hours(24 * 89);

/// A TOTP secret, in base32: RFC 6238 with SHA-1, six digits and 30 seconds.
#[derive(Clone, Deserialize, Serialize)]
pub(crate) struct Authenticator(pub(crate) Zeroizing<String>);

#[derive(Deserialize, Serialize)]
pub(crate) struct RegisteredKey {
    pub(crate) public_key: Blob,
    pub(crate) expires: Timestamp,
}

#[derive(Deserialize, Serialize)]
pub(crate) struct MobileToken {
    digest: Digest,
    pub(crate) device: String,
    pub(crate) added: Timestamp,
    pub(crate) last_used: Timestamp,
    pub(crate) revoked: Option<Timestamp>,
    /// The other ESP that it is for. That one sees it, and the PIN's hash, so it is good nowhere else.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) esp: Option<AspId>,
}

impl Authenticator {
    pub(crate) fn random() -> Self {
        Self(Secret::from(muhar_pki::random::<20>()).to_base32().into())
    }

    /// The time step that a code is right for, with one step of drift either way.
    pub(crate) fn step(&self, typed: &Typed, now: Timestamp) -> Option<i64> {
        let totp = Builder::new()
            .with_secret(Secret::try_from_base32(self.0.as_str()).ok()?)
            .build()
            .ok()?;
        let fits = |step: &i64| {
            let code = totp.generate((step * STEP_SECONDS).unsigned_abs());
            typed.is(&Zeroizing::new(code.to_string()))
        };
        let present = now.as_second() / STEP_SECONDS;
        (present - 1..=present + 1).filter(fits).max()
    }

    /// What an authenticator app reads from a QR code.
    pub(crate) fn uri(&self, issuer: &str, holder: &str) -> Zeroizing<String> {
        let issuer = utf8_percent_encode(issuer, NON_ALPHANUMERIC);
        let secret = self.0.as_str();
        format!("otpauth://totp/{issuer}:{holder}?secret={secret}&issuer={issuer}").into()
    }
}

impl RegisteredKey {
    pub(crate) fn new(key: &PublicKey, now: Timestamp) -> Self {
        Self {
            public_key: Blob(key.to_der()),
            expires: now + KEY_LIFETIME,
        }
    }

    pub(crate) fn accepts(&self, reference: &str, signature: &[u8], now: Timestamp) -> bool {
        let message = to_be_signed(reference);
        now < self.expires && is_signed(&self.public_key, message.as_bytes(), signature)
    }
}

impl MobileToken {
    pub(crate) fn new(token: &AccessToken, device: String, now: Timestamp) -> Self {
        Self {
            digest: token.digest(),
            device,
            added: now,
            last_used: now,
            revoked: None,
            esp: None,
        }
    }

    pub(crate) fn expires(&self) -> Timestamp {
        self.revoked.unwrap_or(self.last_used + TOKEN_IDLE)
    }

    pub(crate) fn is_live(&self, now: Timestamp) -> bool {
        self.revoked.is_none() && now < self.expires()
    }

    /// A use renews it. One that names no ESP is given to the first that presents it.
    pub(crate) fn accept(
        &mut self,
        token: &AccessToken,
        esp: Option<&AspId>,
        now: Timestamp,
    ) -> bool {
        let is_right = self.is_live(now)
            && token.digest() == self.digest
            && self.esp.as_ref().is_none_or(|own| Some(own) == esp);
        if is_right {
            (self.last_used, self.esp) = (now, esp.cloned());
        }
        is_right
    }
}

pub(crate) fn is_signed(public_key: &[u8], message: &[u8], signature: &[u8]) -> bool {
    PublicKey::from_der(public_key).is_ok_and(|key| {
        key.verify(HashAlgorithm::Sha256, &sha256(message), signature)
            .is_ok()
    })
}

#[cfg(test)]
mod tests {
    use muhar_pki::{KeyAlgorithm, PrivateKey};

    use super::*;

    fn day(number: i64) -> Timestamp {
        Timestamp::from_second(1_800_000_000 + number * 86_400).unwrap()
    }

    #[test]
    fn rfc_6238_code_is_right_for_one_step_either_way() {
        let app = Authenticator(String::from("GEZDGNBVGY3TQOJQGEZDGNBVGY3TQOJQ").into());
        // Appendix B: the last six digits of the code at second 1111111109.
        let step_at = |offset: i64| {
            app.step(
                &Typed::plain(&"081804".parse().unwrap()),
                Timestamp::from_second(1_111_111_109 + offset).unwrap(),
            )
        };
        let step = Some(1_111_111_109 / 30);
        assert_eq!(
            [-60, -30, 0, 30, 60].map(step_at),
            [None, step, step, step, None]
        );
    }

    #[test]
    fn token_lapses_three_months_after_its_last_use() {
        let token = AccessToken::random();
        let mut kept = MobileToken::new(&token, "phone".into(), day(0));
        assert!(!kept.accept(&AccessToken::random(), None, day(1)));
        assert_eq!(
            [88, 176, 265].map(|number| kept.accept(&token, None, day(number))),
            [true, true, false]
        );
    }

    #[test]
    fn key_signs_for_one_reference_and_for_three_years() {
        let key = PrivateKey::generate(KeyAlgorithm::P256).unwrap();
        let (kept, signature) = (
            RegisteredKey::new(key.public_key(), day(0)),
            key.sign(&sha256(to_be_signed("a").as_bytes())).unwrap(),
        );
        let verdicts = [("a", 1094), ("b", 1), ("a", 1095)]
            .map(|(reference, number)| kept.accepts(reference, &signature, day(number)));
        assert_eq!(verdicts, [true, false, false]);
    }
}
