//! What a holder is told of, and in which words. It is queued in the commit that causes it.

use jiff::{SignedDuration, Timestamp};
use muhar_database::{Statement, sql};
use muhar_protocol::api::KeyNews;
use muhar_protocol::{Factor, Username};
use serde::{Deserialize, Serialize};

/// The same news goes to an account no more often. What comes sooner is sent at the end of this.
const INTERVAL: SignedDuration = SignedDuration::from_mins(5);

#[derive(Clone, Copy, Deserialize, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum News {
    /// These two go out when the grant is made, so that no KMS can keep them back.
    Enrolling,
    ResettingPin,
    KycPinChanged,
    KycPinCleared,
    FactorAdded(Factor),
    FactorRemoved(Factor),
    Paused,
    Closed,
    #[serde(untagged)]
    Key(KeyNews),
}

impl News {
    /// A row for each channel. It names no number or address: those are read when it is sent.
    pub(crate) fn for_holder(self, account: &Username) -> [Statement; 2] {
        let json = serde_json::to_string(&self).expect("news is plain data");
        [Factor::Sms, Factor::Email].map(|channel| {
            sql("INSERT INTO news VALUES ($1, $2, $3, $4, $4, 0, 0) ON CONFLICT (account, news, channel)
                 DO UPDATE SET time = $4, attempts = 0, due = CASE WHEN news.sent + $5 > $4 THEN news.sent + $5 ELSE $4 END")
            .bind(account).bind(&*json).bind(channel.as_str()).bind(Timestamp::now()).bind(INTERVAL.as_secs())
        })
    }

    /// For the log.
    pub(crate) fn name(self) -> String {
        match serde_json::json!(self) {
            serde_json::Value::Object(fields) => fields.keys().cloned().collect(),
            name => name.as_str().unwrap_or_default().into(),
        }
    }

    pub(crate) fn in_words(self, account: &Username, time: Timestamp) -> String {
        const IF_NOT_YOU: &str = "If this was not you, revoke your certificates and contact us.";
        let (what, advice) = match self {
            Self::Enrolling => ("a new signing certificate was asked for".into(), IF_NOT_YOU),
            Self::ResettingPin => ("a reset of a signing PIN was asked for".into(), IF_NOT_YOU),
            Self::KycPinChanged => ("a new KYC PIN was set".into(), IF_NOT_YOU),
            Self::KycPinCleared => (
                "the KYC PIN was cleared".into(),
                "Set a new one on your account's page.",
            ),
            Self::FactorAdded(factor) => {
                (format!("a new {} was set up", thing(factor)), IF_NOT_YOU)
            }
            Self::FactorRemoved(factor) => {
                (format!("the {} was removed", thing(factor)), IF_NOT_YOU)
            }
            Self::Paused => (
                "logins were paused after five failures".into(),
                "If this was not you, someone may be guessing your PIN.",
            ),
            Self::Closed => (
                "the account was closed".into(),
                "Contact us if you did not expect this.",
            ),
            Self::Key(KeyNews::PinChanged) => ("a signing PIN was changed".into(), IF_NOT_YOU),
            Self::Key(KeyNews::PasskeyBound) => {
                ("a passkey was added to a certificate".into(), IF_NOT_YOU)
            }
            Self::Key(KeyNews::PasskeyUnbound) => {
                ("a certificate's passkey was taken off".into(), IF_NOT_YOU)
            }
            Self::Key(KeyNews::Locked) => (
                "a certificate was locked".into(),
                "Reset its PIN in your portal.",
            ),
            Self::Key(KeyNews::Lost) => (
                "a certificate's key was lost in a failure of ours".into(),
                "Revoke it in your portal, and get a new one.",
            ),
            Self::Key(KeyNews::Suspended) => {
                ("a certificate was suspended".into(), "Please contact us.")
            }
            Self::Key(KeyNews::Resumed) => (
                "a certificate's suspension ended".into(),
                "It can sign again.",
            ),
            Self::Key(KeyNews::Revoked) => (
                String::from("a certificate was revoked"),
                "It can never sign again.",
            ),
        };
        let time = muhar_esign::time::in_ist(time)
            .strftime("%-d %b %Y, %H:%M IST")
            .to_string();
        format!("account {account}, {time}: {what}. {advice}")
    }
}

fn thing(factor: Factor) -> &'static str {
    match factor {
        Factor::Totp => "authenticator app",
        Factor::Email => "email address for codes",
        Factor::Key => "login key",
        Factor::RevocationCode => "revocation code",
        Factor::Token => "access token",
        Factor::Sms => "mobile number",
        Factor::Pin | Factor::Passkey => factor.as_str(),
    }
}
