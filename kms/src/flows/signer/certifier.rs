//! Has the SAM make a key for an authenticated account, and the CA certify it.

use std::sync::Arc;

use muhar_esign::{KycData, KycResponse, SignerId};
use muhar_network::Live;
use muhar_network::link::Client;
use muhar_pki::{Certificate, KeyAlgorithm};
use muhar_protocol::api::{
    AccountAuthenticated, Code, EnrolmentInitiated, GenerateCertificate, GetValidity,
    InitiateEnrolment, Refusal, Validity,
};
use muhar_protocol::{CeremonyId, Intent};

use crate::clients::identities::Identities;
use crate::rules::intent::another_signer;
use crate::rules::problem::{Problem, broken, malformed};

pub(crate) struct Certifier {
    pub(crate) sam: Arc<Client>,
    pub(crate) ca: Arc<Client>,
    pub(crate) identities: Live<Identities>,
}

pub(super) struct Certified {
    pub(super) key: EnrolmentInitiated,
    pub(super) certificate: Certificate,
    pub(super) holder: KycData,
}

/// How long the key is to live.
pub(super) enum Term {
    /// With the days that its signer chose.
    Lasting(Option<u16>),
    OneTime(Intent),
}

impl Certifier {
    /// `None` from a CA that offers no choice.
    pub(super) async fn validity(&self) -> Result<Option<Validity>, Refusal> {
        match self.ca.call(CeremonyId::random(), GetValidity {}).await {
            Err(refusal) if refusal.code == Code::NotOffered => Ok(None),
            other => other.map(Some),
        }
    }

    pub(super) async fn certify(
        &self,
        ceremony: CeremonyId,
        authenticated: AccountAuthenticated,
        signer: &Option<SignerId>,
        algorithm: KeyAlgorithm,
        term: Term,
    ) -> Result<Certified, Problem> {
        let (validity_days, intent) = match term {
            Term::Lasting(days) => (days, None),
            Term::OneTime(intent) => (None, Some(intent)),
        };
        let kyc_response = authenticated
            .kyc_response
            .ok_or_else(|| malformed("that login was not for an enrolment"))?;
        let verify = |key: &_| KycResponse::verify(&kyc_response, key);
        let kyc = self
            .identities
            .get()
            .kyc
            .try_each(verify)
            .map_err(|error| broken(format!("trust.kyc_key: the eKycResp: {error}")))?;
        match &signer.as_ref().map(|signer| signer.asked_of(&kyc.username)) {
            Some(SignerId::Mobile(mobile)) if *mobile != kyc.data.mobile => {
                return Err(another_signer());
            }
            Some(SignerId::Pan(pan)) if *pan != kyc.data.pan => return Err(another_signer()),
            _ => {}
        }
        let initiate = InitiateEnrolment {
            username: authenticated.username.clone(),
            grant: authenticated.grant,
            algorithm,
            intent,
        };
        let key = self.sam.call(ceremony, initiate).await?;
        let generate = GenerateCertificate {
            username: authenticated.username,
            kyc_response,
            csr: key.csr.clone(),
            attestation: key.attestation.clone(),
            validity_days,
        };
        let der = self.ca.call(ceremony, generate).await?.certificate;
        let certificate = Certificate::from_der(&der)
            .map_err(|error| broken(format!("the CA's certificate: {error}")))?;
        Ok(Certified {
            key,
            certificate,
            holder: kyc.data,
        })
    }
}
