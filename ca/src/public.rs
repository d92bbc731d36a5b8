//! What the CA publishes at the URLs in its certificates. This listener has no way to issue one.

use std::net::{IpAddr, SocketAddr};
use std::num::NonZeroU32;
use std::sync::Arc;

use anyhow::{Context, Result};
use axum::body::Body;
use axum::extract::{Path, Request, State};
use axum::http::StatusCode;
use axum::http::header::{CACHE_CONTROL, CONTENT_TYPE};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Extension, Router};
use base64::prelude::{BASE64_STANDARD, Engine};
use jiff::{SignedDuration, Timestamp};
use muhar_custody::KeyName;
use muhar_network::{Peer, Rate, network, read_body};
use muhar_pki::Certificate;
use muhar_validation::ocsp::{self, Status};
use muhar_validation::{Draft, crl, timestamp};
use serde::Deserialize;
use tokio::sync::{Mutex, Semaphore};

use crate::issuing::Ca;
use crate::keys::{ISSUING, ROOT, TIMESTAMPING};

/// Of a CRL, and of an OCSP response.
const VALIDITY: SignedDuration = SignedDuration::from_hours(24);
/// An unchanged CRL is signed again after this.
const REISSUE: SignedDuration = SignedDuration::from_hours(1);
const MAX_REQUEST_BYTES: usize = 16 << 10;
/// Strangers get this many of the token's sessions at a time, so that issuing goes on.
const SESSIONS: usize = 2;
const MAX_WAITING: usize = 512;

/// The `[public]` table: the plain HTTP listener behind `authority.url`.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct PublicSettings {
    pub(crate) listen: SocketAddr,
    /// Requests a second.
    #[serde(default = "twenty")]
    per_address: NonZeroU32,
    /// The KMSs, which ask before every signature. This host is always exempt.
    #[serde(default)]
    exempt: Vec<IpAddr>,
}

fn twenty() -> NonZeroU32 {
    NonZeroU32::new(20).expect("it is not zero")
}

struct Gate {
    rate: Rate<IpAddr>,
    exempt: Vec<IpAddr>,
}

struct Public {
    ca: Arc<Ca>,
    /// The root's and the issuing CA's.
    crls: [Mutex<Option<IssuedCrl>>; 2],
    sessions: Semaphore,
    waiting: Semaphore,
}

struct IssuedCrl {
    time: Timestamp,
    /// The register's [`revocations_version`](crate::register::Register::revocations_version).
    version: i64,
    der: Vec<u8>,
}

#[derive(Clone, Copy, Eq, PartialEq)]
enum Issuer {
    Root,
    Issuing,
}

type Shared = State<Arc<Public>>;

pub(crate) fn routes(ca: Arc<Ca>, settings: &PublicSettings) -> Router {
    let gate = Arc::new(Gate {
        rate: Rate::per_second(settings.per_address),
        exempt: settings.exempt.iter().copied().map(network).collect(),
    });
    Router::new()
        .route(
            "/root.cer",
            get(|public| get_certificate(public, Issuer::Root)),
        )
        .route(
            "/issuing.cer",
            get(|public| get_certificate(public, Issuer::Issuing)),
        )
        .route("/root.crl", get(|public| get_crl(public, Issuer::Root)))
        .route(
            "/issuing.crl",
            get(|public| get_crl(public, Issuer::Issuing)),
        )
        .route("/ocsp", post(post_ocsp))
        .route("/ocsp/{*request}", get(get_ocsp))
        .route("/tsa", post(post_tsa))
        .layer(axum::middleware::from_fn_with_state(gate, admit))
        .with_state(Arc::new(Public {
            ca,
            crls: Default::default(),
            sessions: Semaphore::new(SESSIONS),
            waiting: Semaphore::new(MAX_WAITING),
        }))
}

async fn admit(
    State(gate): State<Arc<Gate>>,
    Extension(peer): Extension<Peer>,
    request: Request,
    next: Next,
) -> Response {
    let client = peer.client(request.headers());
    let is_local = client.is_loopback() || client == network(std::net::Ipv6Addr::LOCALHOST.into());
    match is_local || gate.exempt.contains(&client) || gate.rate.take(client) {
        true => next.run(request).await,
        false => StatusCode::TOO_MANY_REQUESTS.into_response(),
    }
}

async fn get_certificate(State(public): Shared, issuer: Issuer) -> Response {
    let der = public.certificate(issuer).der().to_vec();
    ([(CONTENT_TYPE, "application/pkix-cert")], der).into_response()
}

async fn get_crl(State(public): Shared, issuer: Issuer) -> Response {
    match logged("CRL", public.crl(issuer).await) {
        Some(der) => answer("application/pkix-crl", der),
        None => StatusCode::SERVICE_UNAVAILABLE.into_response(),
    }
}

async fn post_ocsp(State(public): Shared, body: Body) -> Response {
    public
        .respond(&read_body(body, MAX_REQUEST_BYTES).await.unwrap_or_default())
        .await
}

/// RFC 6960, A.1.
async fn get_ocsp(State(public): Shared, Path(request): Path<String>) -> Response {
    public
        .respond(&BASE64_STANDARD.decode(request).unwrap_or_default())
        .await
}

async fn post_tsa(State(public): Shared, body: Body) -> Response {
    let request = read_body(body, MAX_REQUEST_BYTES).await.unwrap_or_default();
    let der = match timestamp::Request::read(&request, public.ca.profile.timestamp_policy()) {
        Ok(request) => {
            logged("TSA", public.stamp(request).await).ok_or(timestamp::Refusal::SystemFailure)
        }
        Err(refusal) => Err(refusal),
    };
    answer(
        "application/timestamp-reply",
        der.unwrap_or_else(timestamp::Refusal::to_der),
    )
}

impl Public {
    async fn crl(&self, issuer: Issuer) -> Result<Vec<u8>> {
        let mut last = self.crls[issuer as usize].lock().await;
        let (now, version) = (
            Timestamp::now(),
            self.ca.register.revocations_version().await?,
        );
        let (key, certificate) = &self.signer(issuer, now)?;
        if let Some(last) = last.as_ref().filter(|last| {
            last.version == version && (last.time..last.time + REISSUE).contains(&now)
        }) {
            return Ok(last.der.clone());
        }
        let revoked = match issuer {
            Issuer::Root => Vec::new(),
            // An expired certificate stays listed until a CRL has been out since (RFC 5280, 3.3).
            Issuer::Issuing => {
                let register = &self.ca.register;
                register
                    .revoked(register.clock.now() - 2 * VALIDITY)
                    .await?
            }
        };
        let der = self
            .sign(
                *key,
                crl::draft(certificate, &revoked, now, now + VALIDITY)?,
            )
            .await?;
        Ok(last
            .insert(IssuedCrl {
                time: now,
                version,
                der,
            })
            .der
            .clone())
    }

    async fn respond(&self, request: &[u8]) -> Response {
        let der = async {
            let request = ocsp::Request::from_der(request).ok_or(ocsp::Refusal::Malformed)?;
            let is_asked = |issuer: &Issuer| {
                request
                    .serials(&self.certificate(*issuer))
                    .iter()
                    .any(Option::is_some)
            };
            let issuer = [Issuer::Issuing, Issuer::Root].into_iter().find(is_asked);
            let response = self
                .statuses(&request, issuer.ok_or(ocsp::Refusal::Unauthorized)?)
                .await;
            logged("OCSP", response).ok_or(ocsp::Refusal::TryLater)
        };
        answer(
            "application/ocsp-response",
            der.await.unwrap_or_else(ocsp::Refusal::to_der),
        )
    }

    async fn statuses(&self, request: &ocsp::Request, issuer: Issuer) -> Result<Vec<u8>> {
        let _place = self
            .waiting
            .try_acquire()
            .context("too many requests are waiting")?;
        let (now, all) = (Timestamp::now(), self.ca.own.get());
        let (key, certificate) = &self.signer(issuer, now)?;
        let own = match issuer {
            Issuer::Root => &all.issuer,
            Issuer::Issuing => &all.tsa,
        };
        let mut statuses = Vec::new();
        for serial in request.serials(certificate) {
            statuses.push(match serial {
                Some(serial) if serial == own.serial() => Status::Good,
                Some(serial) if issuer == Issuer::Issuing => {
                    self.ca.register.status(serial).await?
                }
                _ => Status::Unknown,
            });
        }
        self.sign(
            *key,
            request.answer(certificate, &statuses, now, now + VALIDITY)?,
        )
        .await
    }

    async fn stamp(&self, request: timestamp::Request) -> Result<Vec<u8>> {
        let _place = self
            .waiting
            .try_acquire()
            .context("too many requests are waiting")?;
        let (ca, now) = (&self.ca, Timestamp::now());
        let own = ca.own.get();
        let chain = [own.valid(TIMESTAMPING, now)?.clone(), own.issuer.clone()];
        self.sign(
            TIMESTAMPING,
            request.grant(&chain, ca.profile.timestamp_policy(), now)?,
        )
        .await
    }

    fn certificate(&self, issuer: Issuer) -> Certificate {
        match issuer {
            Issuer::Root => self.ca.own.get().root.clone(),
            Issuer::Issuing => self.ca.own.get().issuer.clone(),
        }
    }

    fn signer(&self, issuer: Issuer, now: Timestamp) -> Result<(KeyName, Certificate)> {
        let key = match issuer {
            Issuer::Root => ROOT,
            Issuer::Issuing => ISSUING,
        };
        Ok((key, self.ca.own.get().valid(key, now)?.clone()))
    }

    async fn sign(&self, key: KeyName, draft: Draft) -> Result<Vec<u8>> {
        let (_session, digest) = (self.sessions.acquire().await?, draft.digest);
        draft.finish(
            &self
                .ca
                .token
                .run(move |device| device.sign(key, &digest))
                .await?,
        )
    }
}

fn logged<T>(service: &str, outcome: Result<T>) -> Option<T> {
    outcome
        .inspect_err(|error| tracing::error!("{service}: {error:#}"))
        .ok()
}

/// No cache may stand between a revocation and those who ask.
fn answer(kind: &'static str, der: Vec<u8>) -> Response {
    ([(CONTENT_TYPE, kind), (CACHE_CONTROL, "no-cache")], der).into_response()
}
