//! An account's factors and KYC data, sealed with its username.

use jiff::Timestamp;
use muhar_esign::KycData;
use muhar_hsm::{Device, Error};
use muhar_protocol::{Digest, Otp, Username, Verifier, hash_fields};
use serde::{Deserialize, Serialize};
use totp_rs::{Builder, Secret};
use zeroize::Zeroizing;

use crate::setup::SEALING;

/// Above the longest record that an application can give.
const RECORD_BYTES: usize = 16 << 10;

#[derive(Clone, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Account {
    pub(crate) verifier: Verifier,
    /// Base32.
    pub(crate) totp_secret: Zeroizing<String>,
    pub(crate) data: KycData,
}

impl Account {
    pub(crate) fn seal(
        &self,
        device: &Device,
        generation: u32,
        username: &Username,
    ) -> Result<Vec<u8>, Error> {
        // Sized up front, because a growing buffer leaves copies of the secrets behind.
        let mut json = Zeroizing::new(Vec::with_capacity(RECORD_BYTES));
        serde_json::to_writer(&mut *json, self).expect("an account is plain data");
        device.seal(SEALING.at(generation), &context(username), &json)
    }

    pub(crate) fn open(
        device: &Device,
        generation: u32,
        username: &Username,
        sealed: &[u8],
    ) -> Result<Self, Error> {
        let json = device.open(SEALING.at(generation), &context(username), sealed)?;
        serde_json::from_slice(&json).map_err(|_| Error::Tampered)
    }

    /// The time step that a code is right for: RFC 6238 with SHA-1, six digits, 30 seconds, and one
    /// step of drift either way.
    pub(crate) fn totp_step(&self, code: &Otp, now: Timestamp) -> Option<i64> {
        let secret = Secret::try_from_base32(self.totp_secret.as_str()).ok()?;
        let totp = Builder::new()
            .with_secret(secret)
            .with_skew(1)
            .build()
            .ok()?;
        let step = totp.check(code.as_str(), now.as_second().try_into().ok()?)?;
        step.try_into().ok()
    }
}

fn context(username: &Username) -> Digest {
    hash_fields(&[b"muhar/1 account record", username.as_str().as_bytes()])
}

#[cfg(test)]
mod tests {
    use muhar_protocol::Pin;

    use super::*;

    #[test]
    fn rfc_6238_code_is_right_for_one_step_either_way() {
        let pin: Pin = "739154".parse().unwrap();
        let account = Account {
            verifier: pin.account_verifier(&"demo".parse().unwrap()),
            totp_secret: String::from("GEZDGNBVGY3TQOJQGEZDGNBVGY3TQOJQ").into(),
            data: KycData::default(),
        };
        // Appendix B: the last six digits of the code at second 1111111109.
        let step_at = |offset: i64| {
            let now = Timestamp::from_second(1_111_111_109 + offset).unwrap();
            account.totp_step(&"081804".parse().unwrap(), now)
        };
        let step = Some(1_111_111_109 / 30);
        assert_eq!(
            [-60, -30, 0, 30, 60].map(step_at),
            [None, step, step, step, None]
        );
    }
}
