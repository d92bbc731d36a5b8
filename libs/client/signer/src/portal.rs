//! What a signer who has logged in can see and do.

use anyhow::{Result, ensure};
use muhar_pki::Certificate;
use muhar_protocol::api::Receipt;
use muhar_protocol::{
    CeremonyId, CertificateId, KeyAction, KeyRequest, NewKycPin, Nonce, Pin, Reason, RequestDone,
    Service,
};
use muhar_signer_api::{
    BeginKeyRequest, ChooseCertificate, FetchReceipt, HeldCertificate, History, ListCertificates,
    ListHistory, LogIn, LoggedIn, SubmitKeyRequest, Summary,
};

use crate::session::{Factors, Session};

pub struct Portal<'a> {
    session: &'a Session,
    ceremony: CeremonyId,
    login: LoggedIn,
}

/// A certificate as its own bytes describe it, whatever the KMS says beside them.
pub struct OwnCertificate {
    pub certificate: Certificate,
    pub summary: Summary,
    pub held: HeldCertificate,
}

impl<'a> Portal<'a> {
    pub async fn log_in(
        session: &'a Session,
        factors: Factors,
        new_kyc_pin: Option<Pin>,
    ) -> Result<Self> {
        let (kms, purpose, begun) = (&session.kms, factors.purpose, session.begin().await?);
        let seal = |pin| {
            let secret = session.secret.clone();
            kms.seal(Service::Kyc, &NewKycPin { secret, pin }, &begun.kyc)
        };
        let request = LogIn {
            ceremony: begun.ceremony,
            username: session.username(),
            login: session.login(factors, None, &begun.kyc)?,
            new_pin: new_kyc_pin.map(seal).transpose()?,
        };
        let login = kms.call(request).await?;
        // For a change of the KYC PIN, the grant is the proof that it was made.
        let (grant, binding) = (login.grant.verify(&kms.kyc_key), session.secret.binding());
        ensure!(
            grant.is_some_and(|grant| grant.purpose == purpose && grant.binding == binding),
            "the KYC service has not confirmed this login; tell your CA"
        );
        Ok(Self {
            session,
            ceremony: begun.ceremony,
            login,
        })
    }

    pub async fn certificates(&self) -> Result<Vec<OwnCertificate>> {
        let session = self.token();
        let all = self.session.kms.call(ListCertificates { session }).await?;
        all.into_iter().map(OwnCertificate::read).collect()
    }

    pub async fn choose(&self, own: &OwnCertificate) -> Result<()> {
        let choose = ChooseCertificate {
            session: self.token(),
            certificate_id: own.id(),
        };
        self.session.kms.call(choose).await.map(drop)
    }

    pub async fn change_pin(&self, own: &OwnCertificate, old: Pin, new: Pin) -> Result<()> {
        let binding = self.session.secret.binding();
        let change = |nonce: &Nonce| KeyAction::ChangePin {
            old: old.key_verifier(&own.held.key_id).prove(nonce, &binding),
            new,
        };
        self.manage(own, change).await
    }

    pub async fn reset_pin(&self, own: &OwnCertificate, new: Pin) -> Result<()> {
        self.manage(own, |_| KeyAction::ResetPin(new)).await
    }

    pub async fn revoke(&self, own: &OwnCertificate, reason: Reason) -> Result<()> {
        self.manage(own, |_| KeyAction::Revoke(reason)).await
    }

    /// One page, newest first. `before` is the `place` of the last signing of the page before.
    pub async fn history(&self, before: Option<String>) -> Result<History> {
        let session = self.token();
        self.session.kms.call(ListHistory { session, before }).await
    }

    pub async fn receipt(&self, place: String) -> Result<Receipt> {
        let session = self.token();
        self.session.kms.call(FetchReceipt { session, place }).await
    }

    async fn manage(
        &self,
        own: &OwnCertificate,
        action: impl FnOnce(&Nonce) -> KeyAction,
    ) -> Result<()> {
        let (kms, ceremony, certificate_id) = (&self.session.kms, self.ceremony, own.id());
        let begin = BeginKeyRequest {
            session: self.token(),
            ceremony,
            certificate_id,
        };
        let sam = kms.call(begin).await?;
        let asked = KeyRequest {
            username: self.session.username(),
            secret: self.session.secret.clone(),
            certificate_id,
            action: action(&sam.nonce),
        };
        let submit = SubmitKeyRequest {
            session: self.token(),
            ceremony,
            certificate_id,
            grant: self.login.grant.clone(),
            request: kms.seal(Service::Sam, &asked, &sam)?,
            passkey_id: None,
        };
        let expected = RequestDone {
            nonce: sam.nonce,
            purpose: asked.action.purpose(),
            binding: self.session.secret.binding(),
        };
        ensure!(
            kms.call(submit).await?.verify(&kms.sam_key) == Some(expected),
            "the server says that it is done, and the SAM has not confirmed it; tell your CA"
        );
        Ok(())
    }

    fn token(&self) -> String {
        self.login.session.clone()
    }
}

impl OwnCertificate {
    pub fn is_current(&self) -> bool {
        !["revoked", "expired"].contains(&&*self.held.status)
    }

    fn read(held: HeldCertificate) -> Result<Self> {
        let certificate = Certificate::from_der(&held.certificate)?;
        Ok(Self {
            summary: Summary::of(&certificate),
            certificate,
            held,
        })
    }

    fn id(&self) -> CertificateId {
        CertificateId::of(self.certificate.der())
    }
}
