//! An account's factors and KYC data.

use jiff::{SignedDuration, Timestamp};
use muhar_esign::{KycData, SignerId};
use muhar_protocol::api::Refusal;
use muhar_protocol::{Digest, Factor, Pin, PinHash, Username, Verifier};
use serde::{Deserialize, Serialize};

use super::sealed_records::{ACCOUNT, Record, SealedRecords, Stored};
use crate::rules::factors::{Authenticator, MobileToken, RegisteredKey};
use crate::rules::passkey::Passkey;

/// Otherwise whoever took over an account could first see to it that its holder hears nothing.
const FORMER_EMAIL_TOLD: SignedDuration = SignedDuration::from_hours(7 * 24);

#[derive(Default, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Account {
    /// Absent until the holder of an imported account sets a PIN.
    pub(crate) verifier: Option<Verifier>,
    /// What an `eKycReq` is checked against.
    pub(crate) pin_hash: Option<PinHash>,
    #[serde(rename = "totp_secret")]
    pub(crate) totp: Option<Authenticator>,
    /// Where codes may be sent. It need not be the address in the KYC data.
    pub(crate) code_email: Option<String>,
    /// One that was removed or replaced, and until when it is still told the news.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) former_email: Option<(String, Timestamp)>,
    pub(crate) passkey: Option<Passkey>,
    pub(crate) key: Option<RegisteredKey>,
    /// Newest first. Only the first can be in use.
    pub(crate) tokens: Vec<MobileToken>,
    pub(crate) data: KycData,
    /// The application that the data came from, which holds the evidence and names the officer.
    pub(crate) origin: Option<Digest>,
    /// `ORGSIGID`, for an organisation's authorised signatory.
    pub(crate) signatory_id: Option<String>,
    pub(crate) is_closed: bool,
}

impl Record for Account {
    const KIND: &str = ACCOUNT;
}

impl Account {
    /// One that has been closed is as if absent.
    pub(crate) async fn find_open(
        records: &SealedRecords,
        username: &Username,
    ) -> Result<Option<Stored<Self>>, Refusal> {
        let account = records.get::<Self>(username).await?;
        Ok(account.filter(|account| !account.is_closed))
    }

    /// By its number or its PAN. A closed account has given both up.
    pub(crate) fn is_named_by(&self, signer: &SignerId) -> bool {
        let (mobile, pan) = (&self.data.mobile, &self.data.pan);
        let own = [SignerId::mobile(mobile), SignerId::pan(pan)];
        !self.is_closed && own.iter().flatten().any(|own| own == signer)
    }

    pub(crate) fn has(&self, factor: Factor) -> bool {
        match factor {
            Factor::Pin | Factor::Sms | Factor::RevocationCode => true,
            Factor::Totp => self.totp.is_some(),
            Factor::Email => self.code_email.is_some(),
            Factor::Passkey => self.passkey.is_some(),
            Factor::Key => self.key.is_some(),
            Factor::Token => self
                .tokens
                .first()
                .is_some_and(|token| token.revoked.is_none()),
        }
    }

    /// Whether it had that factor. Codes by SMS, the PIN and a revocation code are not removed here.
    pub(crate) fn remove(&mut self, factor: Factor, now: Timestamp) -> bool {
        match factor {
            Factor::Pin | Factor::Sms | Factor::RevocationCode => false,
            Factor::Totp => self.totp.take().is_some(),
            Factor::Email => {
                let address = self.code_email.take();
                // The earliest stays, or a thief would need only to replace the address twice.
                let earlier = self.former_email.take().filter(|(_, until)| now < *until);
                let until = now + FORMER_EMAIL_TOLD;
                self.former_email = earlier.or(address.clone().zip(Some(until)));
                address.is_some()
            }
            Factor::Passkey => self.passkey.take().is_some(),
            Factor::Key => self.key.take().is_some(),
            // Even one that looks lapsed, since the clock may be wrong.
            Factor::Token => self
                .tokens
                .first_mut()
                .filter(|token| token.revoked.is_none())
                .map(|token| token.revoked = Some(now))
                .is_some(),
        }
    }

    pub(crate) fn set_pin(&mut self, username: &Username, pin: &Pin) {
        (self.verifier, self.pin_hash) = (Some(pin.account_verifier(username)), Some(pin.hash()));
    }
}
