//! Enrolment (Remote 3.2.1).

use std::sync::Arc;

use muhar_esign::redirect::TxnReq;
use muhar_esign::{KycData, KycResponse, SignerId};
use muhar_pki::{Certificate, KeyAlgorithm};
use muhar_protocol::api::{
    AbandonEnrolment, AccountAuthenticated, AuthenticateAccount, Code, Done, EnrolCertificate,
    EnrolmentInitiated, GenerateCertificate, InitiateEnrolment,
};
use muhar_protocol::{Blob, CeremonyId, Digest, Intent};
use muhar_signer_api::{
    AcceptCertificate, BeginEnrolment, BeginLogin, CertificateOffered, Context, DeclineCertificate,
    LoginBegun, ProblemKind, RequestCertificate, Summary,
};

use crate::Kms;
use crate::records::asps::Asp;
use crate::records::certificates::{Offer, Status};
use crate::rules::intent::{another_signer, check_signer};
use crate::rules::problem::{Because, Problem, broken, parse_redirect};

/// A [`Context`] that has been checked.
pub(crate) struct CheckedContext {
    /// None at the portal.
    pub(crate) asp: Option<Asp>,
    /// Whom a waiting transaction is for.
    pub(crate) signer: Option<SignerId>,
    /// The context in its one spelling.
    pub(crate) value: String,
}

pub(crate) struct Wanted<'a> {
    pub(crate) ceremony: CeremonyId,
    pub(crate) signer: &'a Option<SignerId>,
    pub(crate) algorithm: KeyAlgorithm,
    /// For a one-time key.
    pub(crate) intent: Option<Intent>,
}

pub(crate) struct Certified {
    pub(crate) key: EnrolmentInitiated,
    pub(crate) certificate: Certificate,
    pub(crate) holder: KycData,
}

impl CheckedContext {
    pub(crate) fn digest(&self) -> Digest {
        Digest::of(self.value.as_bytes())
    }
}

impl Kms {
    pub(crate) async fn check_context(&self, context: &Context) -> Result<CheckedContext, Problem> {
        match context {
            Context::Portal => Ok(CheckedContext {
                asp: None,
                signer: None,
                value: "portal".into(),
            }),
            Context::Txnref(txnref) => {
                let (transaction, asp) = self.transactions.waiting(txnref).await?;
                let value = transaction.reference().to_string();
                Ok(CheckedContext {
                    asp: Some(asp),
                    signer: transaction.request.signer,
                    value,
                })
            }
            // It is unsigned and names no ASP, so only its origin can keep it from being an open
            // redirect.
            Context::Txnreq(txnreq) => {
                let request = parse_redirect::<TxnReq>(txnreq)?;
                let asp = self.asps.owner(&request.redirect_url).await?.ok_or_else(|| {
                    let origin = request.redirect_url.origin().ascii_serialization();
                    ProblemKind::BadRequest.because(format!("This request would send you to {origin}, which is not registered to any application here."))
                })?;
                Ok(CheckedContext {
                    asp: Some(asp),
                    signer: None,
                    value: request.to_string(),
                })
            }
        }
    }

    pub(crate) async fn begin_enrolment(
        self: Arc<Self>,
        request: BeginEnrolment,
    ) -> Result<LoginBegun, Problem> {
        check_signer(
            &self.check_context(&request.context).await?.signer,
            &request.username,
        )?;
        self.begin_login(BeginLogin {
            username: request.username,
        })
        .await
    }

    /// Steps 3a to 3f.
    pub(crate) async fn request_certificate(
        self: Arc<Self>,
        request: RequestCertificate,
    ) -> Result<CertificateOffered, Problem> {
        let RequestCertificate {
            context,
            ceremony,
            username: account,
            login,
            algorithm,
        } = request;
        let context = self.check_context(&context).await?;
        check_signer(&context.signer, &account)?;
        self.check_ready_to_enrol().await?;

        let username = account.clone();
        let authenticated = self
            .kyc
            .call(ceremony, AuthenticateAccount::new(username, login))
            .await?;
        let wanted = Wanted {
            ceremony,
            signer: &context.signer,
            algorithm,
            intent: None,
        };
        let Certified {
            key,
            certificate,
            holder,
        } = self.certify(wanted, authenticated).await?;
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
        })
    }

    /// Has the SAM make a key for an authenticated account, and the CA certify it.
    pub(crate) async fn certify(
        &self,
        wanted: Wanted<'_>,
        authenticated: AccountAuthenticated,
    ) -> Result<Certified, Problem> {
        let Wanted {
            ceremony,
            signer,
            algorithm,
            intent,
        } = wanted;
        let AccountAuthenticated {
            username,
            grant,
            kyc_response,
            ..
        } = authenticated;
        let kyc_response = kyc_response.ok_or_else(|| {
            ProblemKind::BadRequest.because("That login was not for an enrolment.")
        })?;
        let holder = KycResponse::verify(&kyc_response, &self.kyc_key);
        let KycResponse {
            username: account,
            data: holder,
            ..
        } = holder.map_err(|error| broken(format!("trust.kyc_key: the eKycResp: {error}")))?;
        match &signer.as_ref().map(|signer| signer.asked_of(&account)) {
            Some(SignerId::Mobile(mobile)) if *mobile != holder.mobile => {
                return Err(another_signer());
            }
            Some(SignerId::Pan(pan)) if *pan != holder.pan => return Err(another_signer()),
            _ => {}
        }
        let key = self
            .sam
            .call(
                ceremony,
                InitiateEnrolment {
                    username: username.clone(),
                    grant,
                    algorithm,
                    intent,
                },
            )
            .await?;
        let generate = GenerateCertificate {
            username,
            kyc_response,
            csr: key.csr.clone(),
            attestation: key.attestation.clone(),
        };
        let der = self.ca.call(ceremony, generate).await?.certificate;
        let certificate = Certificate::from_der(&der)
            .map_err(|error| broken(format!("the CA's certificate: {error}")))?;
        Ok(Certified {
            key,
            certificate,
            holder,
        })
    }

    /// Steps 3g and 3h.
    pub(crate) async fn accept_certificate(
        self: Arc<Self>,
        request: AcceptCertificate,
    ) -> Result<Done, Problem> {
        let _lock = self.certificates.locks.take(&request.certificate_id).await;
        let expired = || Code::Expired.because("the enrolment is unknown");
        let entry = self
            .certificates
            .find(request.certificate_id)
            .await?
            .ok_or_else(expired)?;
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
