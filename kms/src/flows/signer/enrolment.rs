//! Enrolment (Remote 3.2.1).

use std::sync::Arc;

use muhar_network::link::Client;
use muhar_protocol::Blob;
use muhar_protocol::api::{
    AbandonEnrolment, AuthenticateAccount, Code, Done, EnrolCertificate, Validity,
};
use muhar_signer_api::{
    AcceptCertificate, BeginEnrolment, CertificateOffered, DeclineCertificate, DescribeValidity,
    LoginBegun, RequestCertificate, Summary,
};

use super::certifier::{Certified, Certifier, Term};
use super::context::CheckedContext;
use super::{ceremony, readiness};
use crate::flows::reconciliation::Reconciler;
use crate::flows::signatures::Signatures;
use crate::flows::transactions::Transactions;
use crate::records::asps::Registry;
use crate::records::certificates::{Certificates, Offer, Status};
use crate::rules::intent::check_signer;
use crate::rules::problem::Problem;

pub(crate) struct Enrolment {
    pub(crate) asps: Registry,
    pub(crate) certificates: Arc<Certificates>,
    pub(crate) sam: Arc<Client>,
    pub(crate) kyc: Arc<Client>,
    pub(crate) signatures: Arc<Signatures>,
    pub(crate) transactions: Arc<Transactions>,
    pub(crate) certifier: Arc<Certifier>,
    pub(crate) reconciler: Arc<Reconciler>,
}

impl Enrolment {
    pub(crate) async fn begin(
        self: Arc<Self>,
        request: BeginEnrolment,
    ) -> Result<LoginBegun, Problem> {
        let context = CheckedContext::new(&request.context, &self.transactions, &self.asps).await?;
        check_signer(&context.signer, &request.username)?;
        Ok(ceremony::begin_login(&self.sam, &self.kyc, &request.username).await?)
    }

    pub(crate) async fn describe_validity(
        self: Arc<Self>,
        _: DescribeValidity,
    ) -> Result<Option<Validity>, Problem> {
        Ok(self.certifier.validity().await?)
    }

    /// Steps 3a to 3f.
    pub(crate) async fn request_certificate(
        self: Arc<Self>,
        request: RequestCertificate,
    ) -> Result<CertificateOffered, Problem> {
        let (ceremony, account) = (request.ceremony, request.username);
        let context = CheckedContext::new(&request.context, &self.transactions, &self.asps).await?;
        check_signer(&context.signer, &account)?;
        readiness::check_enrolment(&self.signatures).await?;
        let days = request.validity_days;
        match (self.certifier.validity().await?, days) {
            (Some(validity), _) => validity.check(days)?,
            (None, Some(_)) => {
                return Err(Code::NotOffered.because("the CA offers no choice").into());
            }
            (None, None) => {}
        }

        let authenticate = AuthenticateAccount::new(account.clone(), request.login);
        let authenticated = self.kyc.call(ceremony, authenticate).await?;
        let grant = Some(authenticated.grant.clone());
        let (signer, algorithm) = (&context.signer, request.algorithm);
        let Certified {
            key,
            certificate,
            holder,
        } = self
            .certifier
            .certify(
                ceremony,
                authenticated,
                signer,
                algorithm,
                Term::Lasting(days),
            )
            .await?;
        let offer = Offer {
            account: &account,
            key_id: key.key_id,
            certificate: &certificate,
            ceremony,
            context: context.digest(),
            holder: &holder,
        };
        self.certificates.offer(offer).await?;
        Ok(CertificateOffered {
            certificate: Blob(certificate.der().into()),
            summary: Summary::of(&certificate),
            attestation: key.attestation,
            nonce: key.nonce,
            encryption_key: key.encryption_key,
            needs_passkey: key.needs_passkey,
            grant,
        })
    }

    /// Steps 3g and 3h.
    pub(crate) async fn accept_certificate(
        self: Arc<Self>,
        request: AcceptCertificate,
    ) -> Result<Done, Problem> {
        let _lock = self.certificates.locks.take(&request.certificate_id).await;
        let expired = || Code::Expired.because("the enrolment is unknown");
        let entry = self.certificates.find(request.certificate_id).await?;
        let entry = entry.ok_or_else(expired)?;
        let enrol = EnrolCertificate {
            username: entry.account.clone(),
            key_id: entry.key_id,
            certificate: Blob(entry.certificate.der().into()),
            pin: request.pin,
        };
        let enrolled = match self.sam.call(entry.ceremony, enrol).await {
            // It may be a second try, after the answer to the first was lost.
            Err(refusal) if refusal.code == Code::Expired => {
                self.reconciler.receipt(&entry).await?.ok_or(refusal)?
            }
            other => other?,
        };
        if let Some(id) = &request.passkey_id {
            // If this is lost, the SAM's first refusal will say as much.
            let _ = self.certificates.note_passkey(&entry, Some(id), None).await;
        }
        // The PIN is set, so the signer's part is over. If the CA is down, settling will tell it.
        if self.reconciler.confirm(&entry, enrolled).await.is_err()
            && entry.status == Status::Offered
        {
            self.certificates.mark(entry.id, Status::Accepted).await?;
        }
        Ok(Done {})
    }

    pub(crate) async fn decline_certificate(
        self: Arc<Self>,
        request: DeclineCertificate,
    ) -> Result<Done, Problem> {
        let _lock = self.certificates.locks.take(&request.certificate_id).await;
        let entry = self.certificates.find(request.certificate_id).await?;
        if let Some(entry) = entry {
            // Otherwise another node's acceptance could come between the question and the withdrawal.
            let abandon = AbandonEnrolment {
                username: entry.account.clone(),
                key_id: entry.key_id,
            };
            match self.sam.call(entry.ceremony, abandon).await {
                Err(refusal) if refusal.code != Code::NotOffered => return Err(refusal.into()),
                _ => self.reconciler.settle(&entry, true).await?,
            }
        }
        Ok(Done {})
    }
}
