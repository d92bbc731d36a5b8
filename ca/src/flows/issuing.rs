//! Remote 5.3, and the calls that settle a certificate's fate.

use std::sync::Arc;

use jiff::{SignedDuration, Timestamp};
use muhar_audit::{Call, Entry, Event};
use muhar_custody::{Identity, KeyName};
use muhar_esign::KycResponse;
use muhar_network::Live;
use muhar_pki::{Certificate, PublicKey, csr_public_key};
use muhar_protocol::api::{
    CertificateGenerated, Code, ConfirmCertificate, Done, FollowCaRevocation, GenerateCertificate,
    GetRevoked, GetValidity, NotifyCa, Refusal, Revoked, Validity, WithdrawCertificate,
};
use muhar_protocol::{Blob, Digest, KeyAttestation, KeyNotice};

use super::keyring::Keyring;
use super::registration::Registration;
use crate::records::register::{Holder, Register};
use crate::records::rows::Issuer;
use crate::rules::keys::{ISSUING, OwnKey, REGISTRATION};
use crate::rules::profile::{Particulars, Profiles};

const KYC_FRESHNESS: SignedDuration = SignedDuration::from_mins(15);
/// Time for the KMS to pass on an acceptance that came at the last moment.
const GRACE: SignedDuration = SignedDuration::from_mins(5);

pub(crate) struct Ca {
    pub(crate) keyring: Keyring,
    pub(crate) register: Register,
    pub(crate) profiles: Profiles,
    pub(crate) source: Source,
    pub(crate) trusted: Live<Trusted>,
}

/// Who signs subscribers' certificates.
pub(crate) enum Source {
    /// This CA, which publishes under this URL.
    Own(String),
    Upstream(Box<Registration>),
}

pub(crate) struct Trusted {
    pub(crate) sam: Identity,
    pub(crate) kyc: Identity,
}

impl Ca {
    pub(crate) async fn generate(
        self: Arc<Self>,
        call: Call,
        request: GenerateCertificate,
    ) -> Result<CertificateGenerated, Refusal> {
        let (log, entry) = (&self.register.log, call.entry(Event::CertificateIssued));
        let (key, attested, kyc) = match self.check(&request, call.now) {
            Ok(checked) => checked,
            Err(refusal) => return Err(log.refuse(entry, refusal).await),
        };
        let entry = entry
            .account(attested.username.clone())
            .key_id(attested.key_id)
            .grant(attested.grant);

        let unfit = |error| {
            Code::BadRequest.because(format!("the KYC data does not fit a certificate: {error}"))
        };
        let particulars = match attested.is_one_time {
            true => self.profiles.one_time(&kyc),
            false => self.profiles.lasting(&kyc, request.validity_days),
        };
        let particulars = particulars.map_err(unfit)?;
        let holder = Holder {
            account: attested.username.clone(),
            key_id: attested.key_id,
            is_one_time: attested.is_one_time,
            accept_by: attested.expires + GRACE,
        };
        let issued = match &self.source {
            Source::Own(url) => {
                self.issue(url, &holder, (&particulars, &key), entry.clone())
                    .await
            }
            Source::Upstream(ra) => {
                let obtained = ra.obtain(holder, particulars, key, entry.clone()).await;
                obtained.inspect_err(|refusal| tracing::error!("{refusal}"))
            }
        };
        match issued {
            Ok(certificate) => Ok(CertificateGenerated {
                username: attested.username,
                certificate: Blob(certificate.der().into()),
            }),
            Err(refusal) => Err(log.refuse(entry, refusal).await),
        }
    }

    /// A certificate leaves the CA only once it is on record.
    async fn issue(
        &self,
        url: &str,
        holder: &Holder,
        wanted: (&Particulars, &PublicKey),
        entry: Entry,
    ) -> Result<Certificate, Refusal> {
        let (now, lifetime) = (entry.time, wanted.0.lifetime);
        let issuer = self.signer(now).await?;
        if issuer.end() < now + lifetime {
            tracing::warn!(
                "a certificate is cut short, since the issuing key's chain ends at {}; roll it over",
                issuer.end()
            );
        }
        let certificate = self
            .keyring
            .certify(&issuer, url, wanted, now)
            .await
            .map_err(cannot_issue)?;
        match self
            .register
            .add(&certificate, &(&issuer).into(), holder, None, entry)
            .await
        {
            Ok(()) => Ok(certificate),
            Err(muhar_database::Error::Conflict) => {
                Err(Code::BadAttestation.because("the key already has a certificate"))
            }
            Err(error) => Err(error.into()),
        }
    }

    pub(crate) async fn validity(
        self: Arc<Self>,
        call: Call,
        _: GetValidity,
    ) -> Result<Validity, Refusal> {
        self.signer(call.now).await.map(|_| self.profiles.validity)
    }

    /// The key without which no certificate can be had.
    pub(crate) fn purpose(&self) -> KeyName {
        match self.source {
            Source::Own(_) => ISSUING,
            Source::Upstream(_) => REGISTRATION,
        }
    }

    pub(crate) fn registration(&self) -> Option<&Registration> {
        match &self.source {
            Source::Own(_) => None,
            Source::Upstream(ra) => Some(ra),
        }
    }

    async fn signer(&self, now: Timestamp) -> Result<OwnKey, Refusal> {
        self.keyring
            .usable(self.purpose(), now)
            .await
            .map_err(cannot_issue)
    }

    fn issuer_of(&self, certificate: &Certificate) -> Option<Issuer> {
        let own = self
            .keyring
            .own
            .get()
            .issuer_of(certificate)
            .map(Issuer::from);
        own.or_else(|| {
            let upstream = self.registration()?.upstream.get();
            upstream
                .issuer_of(certificate)
                .map(|ca| Issuer::upstream(Some(ca)))
        })
    }

    /// I3: the key, the account and the KYC data must all belong to one authentication.
    fn check(
        &self,
        request: &GenerateCertificate,
        now: Timestamp,
    ) -> Result<(PublicKey, KeyAttestation, KycResponse), Refusal> {
        let key = csr_public_key(&request.csr)
            .map_err(|error| Code::BadRequest.because(format!("the CSR: {error}")))?;
        let trusted = self.trusted.get();
        let attested = trusted.sam.verify(&request.attestation).filter(|attested| {
            attested.public_key == Digest::of(&key.to_der())
                && attested.username == request.username
                && now < attested.expires
        });
        let attested = attested.ok_or_else(|| {
            Code::BadAttestation.because("the SAM has not just attested this key for this account")
        })?;
        let kyc = trusted
            .kyc
            .try_each(|key| KycResponse::verify(&request.kyc_response, key));
        let kyc = kyc.map_err(|error| Code::BadGrant.because(format!("the eKycResp: {error}")))?;
        if kyc.username != attested.username
            || kyc.grant != attested.grant
            || kyc.ts.duration_since(now).abs() > KYC_FRESHNESS
        {
            return Err(Code::BadGrant.because("the eKycResp is from another authentication"));
        }
        self.profiles.validity.check(request.validity_days)?;
        Ok((key, attested, kyc))
    }

    pub(crate) async fn confirm(
        self: Arc<Self>,
        call: Call,
        request: ConfirmCertificate,
    ) -> Result<Done, Refusal> {
        let (log, entry) = (&self.register.log, call.entry(Event::CertificateConfirmed));
        let Some(receipt) = self.trusted.get().sam.verify(&request.receipt) else {
            let refusal = Code::BadAttestation.because("the receipt is not the SAM's");
            return Err(log.refuse(entry, refusal).await);
        };
        let id = receipt.certificate_id;
        let entry = entry
            .account(receipt.username)
            .key_id(receipt.key_id)
            .certificate_id(id);
        if self.register.confirm(id, entry.clone()).await? {
            return Ok(Done {});
        }
        let refusal = Code::CertificateInvalid.because("the certificate is unknown or revoked");
        Err(log.refuse(entry, refusal).await)
    }

    pub(crate) async fn notify(
        self: Arc<Self>,
        call: Call,
        request: NotifyCa,
    ) -> Result<Done, Refusal> {
        let entry = call.entry(Event::CertificateRevoked);
        let Some(notice) = self.trusted.get().sam.verify_stored(&request.notice) else {
            let refusal = Code::BadAttestation.because("the notice is not the SAM's");
            return Err(self.register.log.refuse(entry, refusal).await);
        };
        let certificate = Certificate::from_der(&notice.certificate).ok();
        let issuer = certificate.as_ref().and_then(|it| self.issuer_of(it));
        let Some((certificate, issuer)) = certificate.zip(issuer) else {
            let refusal = Code::BadCertificate.because("another CA issued the certificate");
            return Err(self.register.log.refuse(entry, refusal).await);
        };
        if notice.key_id == KeyNotice::LOST_KEY
            && !self.register.is_of(&certificate, &notice.username).await?
        {
            // Nothing could make it right later, so the SAM is not left to repeat it.
            let entry = entry.account(notice.username).refused(Code::NotApproved);
            self.register.log.record(entry).await?;
            return Ok(Done {});
        }
        self.register
            .follow(&certificate, &issuer, &notice, entry)
            .await?;
        Ok(Done {})
    }

    pub(crate) async fn list_revoked(
        self: Arc<Self>,
        _: Call,
        request: GetRevoked,
    ) -> Result<Revoked, Refusal> {
        let (own, mut revoked) = (self.keyring.own.get(), Revoked::default());
        for (username, said) in self.register.unnoted(&request.noted).await? {
            // The SAM goes by the key, whatever has become of its certificate.
            let key = own.in_use(self.purpose()).and_then(|key| key.held);
            let key =
                key.ok_or_else(|| Code::Unavailable.because("the CA has no certified key"))?;
            revoked.certificates.push(said.certificate_id);
            let signing = self
                .keyring
                .token
                .run(move |device| device.sign_statement(key, &said));
            revoked.revocations.push(FollowCaRevocation {
                username,
                revocation: signing.await?,
            });
        }
        Ok(revoked)
    }

    pub(crate) async fn withdraw(
        self: Arc<Self>,
        call: Call,
        request: WithdrawCertificate,
    ) -> Result<Done, Refusal> {
        let entry = call.entry(Event::CertificateHeld);
        self.register
            .withdraw(request.certificate_id, entry)
            .await?;
        Ok(Done {})
    }
}

/// The operator gets the cause.
fn cannot_issue(cause: anyhow::Error) -> Refusal {
    tracing::error!("cannot issue: {cause:#}");
    Code::Unavailable.because("the CA cannot issue")
}
