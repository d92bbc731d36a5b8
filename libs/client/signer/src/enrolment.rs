//! Getting a certificate, and setting its PIN.

use anyhow::{Context as _, Result};
use muhar_pki::{Certificate, KeyAlgorithm};
use muhar_protocol::api::Challenge;
use muhar_protocol::{CertificateId, Digest, NewPin, Pin, Service};
use muhar_signer_api::{
    AcceptCertificate, BeginEnrolment, Context, DeclineCertificate, RequestCertificate,
};

use crate::session::{Factors, Session};

/// A certificate for a key that the SAM says it made for this account.
pub struct Offer<'a> {
    pub certificate: Certificate,
    certificate_id: CertificateId,
    session: &'a Session,
    sam: Challenge,
}

impl<'a> Offer<'a> {
    pub async fn request(
        session: &'a Session,
        context: Context,
        factors: Factors,
        algorithm: KeyAlgorithm,
    ) -> Result<Self> {
        Self::request_for(session, context, factors, algorithm, None).await
    }

    /// With no number of days, the CA's usual validity.
    pub async fn request_for(
        session: &'a Session,
        context: Context,
        factors: Factors,
        algorithm: KeyAlgorithm,
        validity_days: Option<u16>,
    ) -> Result<Self> {
        let begin = BeginEnrolment {
            context: context.clone(),
            username: session.username(),
        };
        let begun = session.kms.call(begin).await?;
        let request = RequestCertificate {
            context,
            ceremony: begun.ceremony,
            username: session.username(),
            login: session.login(factors, None, &begun.kyc)?,
            algorithm,
            validity_days,
        };
        let offer = session.kms.call(request).await?;
        let certificate = Certificate::from_der(&offer.certificate)?;
        let key = Digest::of(&certificate.public_key().to_der());
        let attested = offer.attestation.verify(&session.kms.sam_key);
        attested
            .filter(|attested| attested.username == session.username && attested.public_key == key)
            .context("the SAM has not vouched for the offered certificate's key")?;
        Ok(Self {
            certificate,
            certificate_id: CertificateId::of(&offer.certificate),
            session,
            sam: Challenge {
                username: session.username(),
                nonce: offer.nonce,
                encryption_key: offer.encryption_key,
            },
        })
    }

    pub async fn accept(self, pin: Pin) -> Result<()> {
        let (session, certificate_id) = (self.session, self.certificate_id);
        let new_pin = NewPin {
            username: session.username(),
            secret: session.secret.clone(),
            certificate_id,
            pin,
        };
        let accept = AcceptCertificate {
            certificate_id,
            pin: session.kms.seal(Service::Sam, &new_pin, &self.sam)?,
            passkey_id: None,
        };
        session.kms.call(accept).await.map(drop)
    }

    pub async fn decline(self) -> Result<()> {
        let certificate_id = self.certificate_id;
        let decline = DeclineCertificate { certificate_id };
        self.session.kms.call(decline).await.map(drop)
    }
}
