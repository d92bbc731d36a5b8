//! One signer's visit to a KMS, and their logins at the KYC service behind it.

use anyhow::Result;
use muhar_pki::{PrivateKey, sha256};
use muhar_protocol::api::{Challenge, SendCode};
use muhar_protocol::{
    AccessToken, BindingSecret, Blob, Digest, Envelope, Factor, KycLogin, Nonce, Otp, Pin, Purpose,
    RevocationCode, SecondFactor, Service, Username, to_be_signed,
};
use muhar_signer_api::{BeginLogin, DescribeAccounts, LoginBegun, RequestCode};

use crate::kms::Kms;

/// The factors of one login, gathered before its nonce is asked for.
pub struct Factors {
    pub purpose: Purpose,
    pub pin: Option<Pin>,
    pub second: Second,
}

pub enum Second {
    Code(Otp),
    Key(PrivateKey),
    Token(AccessToken),
    RevocationCode(RevocationCode),
}

pub struct Session {
    pub(crate) kms: Kms,
    pub(crate) username: Username,
    pub(crate) secret: BindingSecret,
    is_upstream: bool,
    pub(crate) resumes_logins: bool,
}

impl Session {
    pub async fn open(kms: Kms, username: Username) -> Result<Self> {
        let offer = kms.call(DescribeAccounts {}).await?;
        Ok(Self {
            is_upstream: offer.is_upstream,
            resumes_logins: offer.resumes_logins,
            kms,
            username,
            secret: BindingSecret::random(),
        })
    }

    pub fn username(&self) -> Username {
        self.username.clone()
    }

    pub fn needs_kyc_pin(&self, purpose: Purpose) -> bool {
        purpose.needs_kyc_pin() || self.is_upstream
    }

    /// `txnref` is the transaction that a code for signing is for. Only an upstream provider
    /// needs the KYC PIN.
    pub async fn request_code(
        &self,
        purpose: Purpose,
        by: Factor,
        txnref: Option<String>,
        kyc_pin: impl FnOnce() -> Result<Pin>,
    ) -> Result<()> {
        let LoginBegun { ceremony, kyc } = self.begin().await?;
        let seal = || {
            let login = self.first_factor(purpose, Some(&kyc_pin()?), &kyc.nonce);
            self.kms.seal(Service::Kyc, &login, &kyc)
        };
        let request = RequestCode {
            ceremony,
            txnref,
            request: SendCode {
                username: self.username(),
                purpose,
                by,
                login: self.is_upstream.then(seal).transpose()?,
            },
        };
        self.kms.call(request).await.map(drop)
    }

    pub(crate) async fn begin(&self) -> Result<LoginBegun> {
        let username = self.username();
        self.kms.call(BeginLogin { username }).await
    }

    /// `intent` is what a signature is to sign.
    pub(crate) fn login(
        &self,
        factors: Factors,
        intent: Option<Digest>,
        challenge: &Challenge,
    ) -> Result<Envelope> {
        let mut login = self.first_factor(factors.purpose, factors.pin.as_ref(), &challenge.nonce);
        login.intent = intent;
        login.second = match factors.second {
            Second::Code(code) => SecondFactor::Code(code),
            Second::Token(token) => SecondFactor::Token(token),
            Second::RevocationCode(code) => SecondFactor::RevocationCode(code),
            Second::Key(key) => {
                let text = to_be_signed(&login.reference(&challenge.nonce));
                SecondFactor::Key(Blob(key.sign(&sha256(text.as_bytes()))?))
            }
        };
        self.kms.seal(Service::Kyc, &login, challenge)
    }

    /// With no factor: it goes with an earlier login's grant.
    pub(crate) fn resumed_login(&self, intent: Digest, challenge: &Challenge) -> Result<Envelope> {
        let mut login = self.first_factor(Purpose::Sign, None, &challenge.nonce);
        login.intent = Some(intent);
        self.kms.seal(Service::Kyc, &login, challenge)
    }

    fn first_factor(&self, purpose: Purpose, pin: Option<&Pin>, nonce: &Nonce) -> KycLogin {
        KycLogin {
            pin_hash: pin.filter(|_| self.is_upstream).map(Pin::hash),
            ..KycLogin::begin(self.username(), purpose, self.secret.clone(), pin, nonce)
        }
    }
}
