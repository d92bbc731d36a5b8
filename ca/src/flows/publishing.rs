//! Signs CRLs, OCSP responses and timestamps. Nothing here can issue a certificate.

use anyhow::{Context, Result};
use der::asn1::ObjectIdentifier;
use jiff::{SignedDuration, Timestamp};
use muhar_custody::KeyName;
use muhar_hsm::Token;
use muhar_network::Live;
use muhar_pki::Certificate;
use muhar_validation::ocsp::{self, Status};
use muhar_validation::{Draft, crl, timestamp};
use tokio::sync::{Mutex, Semaphore, SemaphorePermit};

use crate::records::register::Register;
use crate::rules::keys::{ISSUING, OwnCertificates, ROOT, TIMESTAMPING};

/// Of a CRL, and of an OCSP response.
const VALIDITY: SignedDuration = SignedDuration::from_hours(24);
/// An unchanged CRL is signed again after this.
const REISSUE: SignedDuration = SignedDuration::from_hours(1);
/// Strangers get this many of the token's sessions at a time, so that issuing goes on.
const SESSIONS: usize = 2;
const MAX_WAITING: usize = 512;

pub(crate) struct Publisher {
    token: Token,
    register: Register,
    own: Live<OwnCertificates>,
    tsa_policy: ObjectIdentifier,
    /// The root's and the issuing CA's.
    crls: [Mutex<Option<IssuedCrl>>; 2],
    sessions: Semaphore,
    waiting: Semaphore,
}

#[derive(Clone, Copy, Eq, PartialEq)]
pub(crate) enum Issuer {
    Root,
    Issuing,
}

struct IssuedCrl {
    time: Timestamp,
    /// The register's [`revocations_version`](crate::records::register::Register::revocations_version).
    version: i64,
    der: Vec<u8>,
}

impl Publisher {
    pub(crate) fn new(
        token: Token,
        register: Register,
        own: Live<OwnCertificates>,
        tsa_policy: ObjectIdentifier,
    ) -> Self {
        Self {
            token,
            register,
            own,
            tsa_policy,
            crls: Default::default(),
            sessions: Semaphore::new(SESSIONS),
            waiting: Semaphore::new(MAX_WAITING),
        }
    }

    pub(crate) fn certificate(&self, issuer: Issuer) -> Certificate {
        match issuer {
            Issuer::Root => self.own.get().root.clone(),
            Issuer::Issuing => self.own.get().issuer.clone(),
        }
    }

    pub(crate) async fn crl(&self, issuer: Issuer) -> Option<Vec<u8>> {
        logged("CRL", self.current_crl(issuer).await)
    }

    pub(crate) async fn ocsp(&self, request: &[u8]) -> Result<Vec<u8>, ocsp::Refusal> {
        let request = ocsp::Request::from_der(request).ok_or(ocsp::Refusal::Malformed)?;
        let is_asked = |issuer: &Issuer| {
            let serials = request.serials(&self.certificate(*issuer));
            serials.iter().any(Option::is_some)
        };
        let issuer = [Issuer::Issuing, Issuer::Root].into_iter().find(is_asked);
        let issuer = issuer.ok_or(ocsp::Refusal::Unauthorized)?;
        logged("OCSP", self.statuses(&request, issuer).await).ok_or(ocsp::Refusal::TryLater)
    }

    pub(crate) async fn timestamp(&self, request: &[u8]) -> Result<Vec<u8>, timestamp::Refusal> {
        let request = timestamp::Request::read(request, self.tsa_policy)?;
        logged("TSA", self.stamp(request).await).ok_or(timestamp::Refusal::SystemFailure)
    }

    async fn current_crl(&self, issuer: Issuer) -> Result<Vec<u8>> {
        let (mut last, register) = (self.crls[issuer as usize].lock().await, &self.register);
        let (now, version) = (Timestamp::now(), register.revocations_version().await?);
        let (key, certificate) = self.signer(issuer, now)?;
        if let Some(last) = last.as_ref().filter(|last| {
            last.version == version && (last.time..last.time + REISSUE).contains(&now)
        }) {
            return Ok(last.der.clone());
        }
        let revoked = match issuer {
            Issuer::Root => Vec::new(),
            // An expired certificate stays listed until a CRL has been out since (RFC 5280, 3.3).
            Issuer::Issuing => {
                let unexpired_at = register.clock.now() - 2 * VALIDITY;
                register.revoked(unexpired_at).await?
            }
        };
        let draft = crl::draft(&certificate, &revoked, now, now + VALIDITY)?;
        let (time, der) = (now, self.sign(key, draft).await?);
        Ok(last.insert(IssuedCrl { time, version, der }).der.clone())
    }

    async fn statuses(&self, request: &ocsp::Request, issuer: Issuer) -> Result<Vec<u8>> {
        let _permit = self.admit()?;
        let (now, all) = (Timestamp::now(), self.own.get());
        let (key, certificate) = &self.signer(issuer, now)?;
        let own = match issuer {
            Issuer::Root => &all.issuer,
            Issuer::Issuing => &all.tsa,
        };
        let mut statuses = Vec::new();
        for serial in request.serials(certificate) {
            statuses.push(match serial {
                Some(serial) if serial == own.serial() => Status::Good,
                Some(serial) if issuer == Issuer::Issuing => self.register.status(serial).await?,
                _ => Status::Unknown,
            });
        }
        let draft = request.answer(certificate, &statuses, now, now + VALIDITY)?;
        self.sign(*key, draft).await
    }

    async fn stamp(&self, request: timestamp::Request) -> Result<Vec<u8>> {
        let _permit = self.admit()?;
        let (now, own) = (Timestamp::now(), self.own.get());
        let chain = [own.valid(TIMESTAMPING, now)?.clone(), own.issuer.clone()];
        let draft = request.grant(&chain, self.tsa_policy, now)?;
        self.sign(TIMESTAMPING, draft).await
    }

    fn admit(&self) -> Result<SemaphorePermit<'_>> {
        let permit = self.waiting.try_acquire();
        permit.context("too many requests are waiting")
    }

    fn signer(&self, issuer: Issuer, now: Timestamp) -> Result<(KeyName, Certificate)> {
        let key = match issuer {
            Issuer::Root => ROOT,
            Issuer::Issuing => ISSUING,
        };
        Ok((key, self.own.get().valid(key, now)?.clone()))
    }

    async fn sign(&self, key: KeyName, draft: Draft) -> Result<Vec<u8>> {
        let (_session, digest) = (self.sessions.acquire().await?, draft.digest);
        let signature = self.token.run(move |device| device.sign(key, &digest));
        draft.finish(&signature.await?)
    }
}

fn logged<T>(service: &str, outcome: Result<T>) -> Option<T> {
    outcome
        .inspect_err(|error| tracing::error!("{service}: {error:#}"))
        .ok()
}
