//! Signs OCSP responses and timestamps. Nothing here issues a certificate.

use anyhow::{Context, Result};
use der::asn1::ObjectIdentifier;
use jiff::{SignedDuration, Timestamp};
use muhar_custody::KeyName;
use muhar_validation::ocsp::{self, Status};
use muhar_validation::{Draft, is_root, timestamp};
use tokio::sync::{Semaphore, SemaphorePermit};

use super::keyring::Keyring;
use super::responder::Credentials;
use crate::rules::keys::{OwnKey, OwnKeys, TIMESTAMPING};

/// Of an OCSP response.
const VALIDITY: SignedDuration = SignedDuration::from_hours(24);
/// Strangers get this many of the token's sessions at a time, so that issuing goes on.
const SESSIONS: usize = 2;
const MAX_WAITING: usize = 512;

pub(crate) struct Publisher {
    keyring: Keyring,
    responder: Credentials,
    tsa_policy: ObjectIdentifier,
    sessions: Semaphore,
    waiting: Semaphore,
}

impl Publisher {
    pub(crate) fn new(
        keyring: Keyring,
        responder: Credentials,
        tsa_policy: ObjectIdentifier,
    ) -> Self {
        Self {
            keyring,
            responder,
            tsa_policy,
            sessions: Semaphore::new(SESSIONS),
            waiting: Semaphore::new(MAX_WAITING),
        }
    }

    pub(crate) fn issuer(&self, label: &str) -> Option<OwnKey> {
        let own = self.keyring.own.get();
        own.issuers()
            .into_iter()
            .find(|issuer| issuer.label == label)
            .cloned()
    }

    pub(crate) async fn ocsp(&self, request: &[u8]) -> Result<Vec<u8>, ocsp::Refusal> {
        let request = ocsp::Request::from_der(request).ok_or(ocsp::Refusal::Malformed)?;
        let own = self.keyring.own.get();
        let is_asked = |issuer: &&OwnKey| {
            request
                .serials(issuer.certificate())
                .iter()
                .any(Option::is_some)
        };
        let issuer = own.issuers().into_iter().find(is_asked);
        let answer = self.statuses(&request, issuer.ok_or(ocsp::Refusal::Unauthorized)?, &own);
        logged("OCSP", answer.await).ok_or(ocsp::Refusal::TryLater)
    }

    pub(crate) async fn timestamp(&self, request: &[u8]) -> Result<Vec<u8>, timestamp::Refusal> {
        let request = timestamp::Request::read(request, self.tsa_policy)?;
        logged("TSA", self.stamp(request).await).ok_or(timestamp::Refusal::SystemFailure)
    }

    async fn statuses(
        &self,
        request: &ocsp::Request,
        issuer: &OwnKey,
        own: &OwnKeys,
    ) -> Result<Vec<u8>> {
        let (_permit, now) = (self.admit()?, Timestamp::now());
        let responder = self.responder.certificate(issuer, now)?;
        // The CA's own certificates have no row until they are revoked.
        let is_own = |serial| {
            let mut all = own.0.iter().map(OwnKey::certificate).chain([&responder]);
            all.any(|it| it.serial() == serial && it.verify_issued_by(issuer.certificate()).is_ok())
        };
        let mut statuses = Vec::new();
        for serial in request.serials(issuer.certificate()) {
            let (status, end) = match serial {
                Some(serial) => match self.keyring.register.status(issuer, serial).await? {
                    (Status::Unknown, _) if is_own(serial) => (Status::Good, None),
                    other => other,
                },
                None => (Status::Unknown, None),
            };
            // A validator goes back to when an answer was last current, and must find the certificate valid then.
            let end = end.filter(|&end| now < end).unwrap_or(Timestamp::MAX);
            statuses.push((status, end.min(now + VALIDITY)));
        }
        let draft = request.answer(&responder, &statuses, now)?;
        self.sign(self.responder.key, draft).await
    }

    async fn stamp(&self, request: timestamp::Request) -> Result<Vec<u8>> {
        let (_permit, now) = (self.admit()?, Timestamp::now());
        let mut tsa = self.keyring.usable(TIMESTAMPING, now).await?;
        tsa.chain.retain(|certificate| !is_root(certificate));
        let draft = request.grant(&tsa.chain, self.tsa_policy, now)?;
        self.sign(tsa.name()?, draft).await
    }

    fn admit(&self) -> Result<SemaphorePermit<'_>> {
        let permit = self.waiting.try_acquire();
        permit.context("too many requests are waiting")
    }

    async fn sign(&self, key: KeyName, draft: Draft) -> Result<Vec<u8>> {
        let _session = self.sessions.acquire().await?;
        let signature = self.keyring.sign(key, draft.digest).await?;
        draft.finish(&signature)
    }
}

pub(crate) fn logged<T>(service: &str, outcome: Result<T>) -> Option<T> {
    outcome
        .inspect_err(|error| tracing::error!("{service}: {error:#}"))
        .ok()
}
