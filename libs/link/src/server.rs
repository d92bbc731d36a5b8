//! The answering end of a link.

use std::net::SocketAddr;
use std::sync::{Arc, Mutex, PoisonError};

use anyhow::{Context, Result};
use axum::extract::Request as HttpRequest;
use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use axum::response::{IntoResponse, Response as HttpResponse};
use axum::{Router, routing};
use jiff::Timestamp;
use muhar_audit::{Entry, Event, Log, Shelf, unreadable};
use muhar_config::SettingPath;
use muhar_pki::Role;
use muhar_protocol::api::{Checkpoints, Code, GetCheckpoints, Operation, Refusal};
use muhar_protocol::{CeremonyId, CertificateId};
use muhar_server::{Listener, Peer, Stop, read_body, tls};
use rustls::ServerConfig;
use serde::Deserialize;

use crate::credentials::create_identity;
use crate::freshness::Freshness;
use crate::message::{MAC_HEADER, MAX_MESSAGE_BYTES, Mac, Request, Response, Secret, Status};
use crate::pinning::Pinned;

/// The `[link]` table of the SAM, the KYC service and the CA.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ServerSettings {
    listen: SocketAddr,
    certificate: SettingPath,
    key: SettingPath,
    secret_file: SettingPath,
    /// The link certificate of each KMS that may call.
    clients: SettingPath,
}

impl ServerSettings {
    /// Makes the certificate, key and secret where the operator has not supplied them.
    pub fn create_files(&self, service: &str) -> Result<()> {
        let host = [format!("muhar-{service}.invalid")];
        let name = format!("Muhar {service} link");
        create_identity(Role::TlsServer(&host), &name, &self.certificate, &self.key)?;
        Secret::create(&self.secret_file).context("link.secret_file")
    }
}

/// A request that has passed the link's checks.
#[derive(Clone)]
pub struct Call {
    pub ceremony: CeremonyId,
    pub now: Timestamp,
    /// Names the caller by its TLS certificate.
    pub caller: String,
}

impl Call {
    /// Starts this call's audit entry.
    pub fn entry(&self, event: Event) -> Entry {
        Entry::new(event, &self.caller, self.now).ceremony(self.ceremony)
    }
}

/// The operations that a service answers.
pub struct Routes<S> {
    service: Arc<S>,
    gate: Arc<Gate>,
    listener: Listener,
    router: Router,
}

impl<S: Send + Sync + 'static> Routes<S> {
    pub async fn bind(settings: &ServerSettings, log: Log, service: Arc<S>) -> Result<Self> {
        let identity = tls::identity("link", &settings.certificate, &settings.key)?;
        let config = ServerConfig::builder_with_provider(tls::provider())
            .with_protocol_versions(&[&rustls::version::TLS13])?
            .with_client_cert_verifier(Pinned::read(&settings.clients).context("link.clients")?)
            .with_cert_resolver(identity);
        let gate = Gate {
            secret: Secret::read(&settings.secret_file).context("link.secret_file")?,
            freshness: Mutex::new(Freshness::new(Timestamp::now())),
            log,
        };
        let listener = Listener::bind(settings.listen, Some(config)).await;
        Ok(Self {
            service,
            gate: Arc::new(gate),
            listener: listener.context("link.listen")?,
            router: Router::new(),
        })
    }

    pub fn route<O, F>(
        mut self,
        handler: impl Fn(Arc<S>, Call, O) -> F + Clone + Send + Sync + 'static,
    ) -> Self
    where
        O: Operation,
        F: Future<Output = Result<O::Reply, Refusal>> + Send + 'static,
    {
        let (service, gate) = (self.service.clone(), self.gate.clone());
        let answer = move |request: HttpRequest| async move {
            let (call, mac, request) = match gate.admit::<O>(request).await {
                Ok(admitted) => admitted,
                Err(reason) => return (StatusCode::FORBIDDEN, reason).into_response(),
            };
            let txn = call.ceremony;
            // Its own task, so that a caller who hangs up cannot stop it halfway.
            let status = match tokio::spawn(handler(service, call, request)).await {
                Ok(Ok(reply)) => Status::Ok { reply },
                Ok(Err(error)) => Status::Refused { error },
                Err(_) => return StatusCode::INTERNAL_SERVER_ERROR.into_response(),
            };
            let ts = Timestamp::now();
            gate.respond(&mac, &Response { txn, ts, status })
        };
        self.router = self.router.route(O::PATH, routing::post(answer));
        self
    }

    /// Serves until the stop. The log records both ends of the run.
    pub async fn serve(self, stop: Stop) -> Result<()> {
        let log = self.gate.log.clone();
        let store = log.store().clone();
        let routes = self.route(move |_, _, _: GetCheckpoints| {
            let store = store.clone();
            async move {
                Ok(Checkpoints {
                    logs: Shelf::published(&store).await.map_err(unreadable)?,
                })
            }
        });
        tracing::info!("listening on {}", routes.listener.address()?);
        log.around(routes.listener.serve(routes.router, stop)).await
    }
}

struct Gate {
    secret: Secret,
    freshness: Mutex<Freshness>,
    log: Log,
}

impl Gate {
    async fn admit<O: Operation>(&self, request: HttpRequest) -> Result<(Call, Mac, O), String> {
        let peer = request.extensions().get::<Peer>();
        let certificate = peer.and_then(|peer| peer.certificate.as_deref());
        let fingerprint = CertificateId::of(certificate.ok_or("a client certificate is needed")?);
        let caller = format!("kms:{}", hex::encode(&fingerprint.0[..8]));

        match self.check::<O>(request).await {
            Ok((mac, message, now)) => {
                let ceremony = message.txn;
                let call = Call {
                    ceremony,
                    now,
                    caller,
                };
                Ok((call, mac, message.request))
            }
            Err(reason) => {
                let entry = Entry::new(Event::MessageRejected, &caller, Timestamp::now());
                let refusal = Code::BadRequest.because(reason);
                Err(self.log.refuse(entry.reason(reason), refusal).await.message)
            }
        }
    }

    async fn check<O: Operation>(
        &self,
        request: HttpRequest,
    ) -> Result<(Mac, Request<O>, Timestamp), &'static str> {
        let (head, body) = request.into_parts();
        let body = read_body(body, MAX_MESSAGE_BYTES).await;
        let body = body.map_err(|_| "the message is over 1 MB, or incomplete")?;
        let mac = self.secret.request_mac(O::PATH, &body);
        if !mac.is_in(&head.headers) {
            return Err("the HMAC is wrong; the two ends' secret files differ");
        }
        // serde's own message may quote a value, and so a secret.
        let message: Request<O> = serde_json::from_slice(&body)
            .map_err(|_| "a field of the message is missing, unknown or malformed")?;
        let mut freshness = self
            .freshness
            .lock()
            .unwrap_or_else(PoisonError::into_inner);
        let now = Timestamp::now();
        freshness.admit(message.id, message.ts, now)?;
        Ok((mac, message, now))
    }

    fn respond(&self, request: &Mac, response: &impl serde::Serialize) -> HttpResponse {
        let body = serde_json::to_vec(response).expect("replies are plain data");
        let mac = self.secret.response_mac(request, &body).to_hex();
        let json = [(CONTENT_TYPE, "application/json")];
        (json, [(MAC_HEADER, mac)], body).into_response()
    }
}
