//! The answering end of a link.

use std::net::SocketAddr;
use std::sync::Arc;

use anyhow::{Context, Result};
use axum::extract::Request as HttpRequest;
use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use axum::response::{IntoResponse, Response as HttpResponse};
use axum::{Router, routing};
use jiff::Timestamp;
use muhar_audit::{Call, Entry, Event};
use muhar_audit_writer::{Log, StoredLog, unreadable};
use muhar_files::SettingPath;
use muhar_pki::{Certificate, Role};
use muhar_protocol::CertificateId;
use muhar_protocol::api::{Checkpoints, Code, GetCheckpoints, Operation, Refusal};
use muhar_tls::{Pinned, create_identity, read_pinned};
use parking_lot::Mutex;
use rustls::ServerConfig;
use serde::Deserialize;
use tracing::Instrument;

use super::freshness::Freshness;
use super::message::{MAC_HEADER, MAX_MESSAGE_BYTES, Mac, Request, Response, Secret, Status};
use super::source;
use crate::{Listener, Live, Peer, Stop, read_body, tls};

/// The `[link]` table of the SAM, the KYC service and the CA.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ServerSettings {
    listen: SocketAddr,
    certificate: SettingPath,
    key: SettingPath,
    secret_file: SettingPath,
    /// The link certificate of each KMS that may call. The SAM takes them from its charter.
    pub clients: Option<SettingPath>,
}

impl ServerSettings {
    /// Makes the certificate, key and secret where the operator has not supplied them.
    pub fn create_files(&self, service: &str) -> Result<()> {
        let host = [format!("muhar-{service}.invalid")];
        let name = format!("Muhar {service} link");
        create_identity(Role::TlsServer(&host), &name, &self.certificate, &self.key)?;
        Secret::create(&self.secret_file).context("link.secret_file")
    }

    /// Those that `create_files` may make.
    pub fn files(&self) -> Vec<&std::path::Path> {
        vec![&self.certificate, &self.key, &self.secret_file]
    }

    /// The certificate files, by key.
    pub fn certificates(&self) -> Vec<(&'static str, &std::path::Path)> {
        let own = ("link.certificate", &*self.certificate);
        let clients = self.clients.as_deref().map(|path| ("link.clients", path));
        [own].into_iter().chain(clients).collect()
    }

    pub fn read_clients(&self) -> Result<Vec<Certificate>> {
        let path = self.clients.as_ref().context("link.clients is needed")?;
        read_pinned(path).context("link.clients")
    }

    /// Reads this end's files, as a start would.
    pub fn check(&self) -> Result<()> {
        self.read(Vec::new()).map(drop)
    }

    fn read(&self, clients: Vec<Certificate>) -> Result<(ServerConfig, Callers)> {
        let clients = Pinned::new(clients);
        let identity = tls::identity("link", &self.certificate, &self.key)?;
        let config = tls::pinned_server(identity, clients.clone())?;
        let secrets = Secret::read_all(&self.secret_file).context("link.secret_file")?;
        Ok((config, Callers { clients, secrets }))
    }
}

/// Changes a running listener's credentials, and whom it lets in.
pub struct Reloader {
    tls: Live<ServerConfig>,
    callers: Live<Callers>,
}

struct Callers {
    clients: Arc<Pinned>,
    secrets: Vec<Secret>,
}

impl Reloader {
    /// After an error, all is as it was.
    pub fn reload(&self, settings: &ServerSettings, clients: Vec<Certificate>) -> Result<()> {
        let (config, callers) = settings.read(clients)?;
        self.callers.set(callers);
        self.tls.set(config);
        Ok(())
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
    pub async fn bind(
        settings: &ServerSettings,
        clients: Vec<Certificate>,
        log: Log,
        service: Arc<S>,
    ) -> Result<(Self, Reloader)> {
        let (config, callers) = settings.read(clients)?;
        let reloader = Reloader {
            tls: Live::new(config),
            callers: Live::new(callers),
        };
        let gate = Gate {
            callers: reloader.callers.clone(),
            freshness: Mutex::new(Freshness::new(Timestamp::now())),
            log,
        };
        let listener = Listener::bind(settings.listen, Some(reloader.tls.clone())).await;
        let routes = Self {
            service,
            gate: Arc::new(gate),
            listener: listener.context("link.listen")?,
            router: Router::new(),
        };
        Ok((routes, reloader))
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
            let (call, answering, request) = match gate.admit::<O>(request).await {
                Ok(admitted) => admitted,
                Err(reason) => return (StatusCode::FORBIDDEN, reason).into_response(),
            };
            let txn = call.ceremony;
            // Its own task, so that a caller who hangs up cannot stop it halfway.
            let span = tracing::info_span!("call", id = %txn);
            let work = tokio::spawn(handler(service, call, request).instrument(span.clone()));
            let Ok(outcome) = work.await else {
                return StatusCode::INTERNAL_SERVER_ERROR.into_response();
            };
            let ts = Timestamp::now();
            let status = span.in_scope(|| Status::logged(O::PATH, outcome));
            answering.respond(&Response { txn, ts, status })
        };
        self.router = self.router.route(O::PATH, routing::post(answer));
        self
    }

    pub async fn serve(self, stop: Stop) -> Result<()> {
        let store = self.gate.log.store().clone();
        let routes = self.route(move |_, _, _: GetCheckpoints| {
            let store = store.clone();
            async move {
                let logs = StoredLog::published(&store).await.map_err(unreadable)?;
                Ok(Checkpoints { logs })
            }
        });
        tracing::info!("listening on {}", routes.listener.address()?);
        routes.listener.serve(routes.router, stop).await;
        Ok(())
    }
}

/// What a response's HMAC is made from.
struct Answering {
    secret: Secret,
    request: Mac,
}

struct Gate {
    callers: Live<Callers>,
    freshness: Mutex<Freshness>,
    log: Log,
}

impl Gate {
    async fn admit<O: Operation>(
        &self,
        request: HttpRequest,
    ) -> Result<(Call, Answering, O), String> {
        let peer = request.extensions().get::<Peer>();
        let certificate = peer.and_then(|peer| peer.certificate.as_deref());
        let certificate = certificate.ok_or("a client certificate is needed")?;
        // A connection can outlast the trust in its certificate.
        let trusted = self.callers.get().clients.check(certificate);
        trusted.map_err(|_| "this certificate is no longer trusted")?;
        let fingerprint = CertificateId::of(certificate);
        let caller = format!("kms:{}", hex::encode(&fingerprint.0[..8]));

        let source = source::received(request.headers());
        match self.check::<O>(request).await {
            Ok((answering, message, now)) => {
                let ceremony = message.txn;
                let call = Call {
                    ceremony,
                    now,
                    caller,
                    source,
                };
                Ok((call, answering, message.request))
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
    ) -> Result<(Answering, Request<O>, Timestamp), &'static str> {
        let (head, body) = request.into_parts();
        let body = read_body(body, MAX_MESSAGE_BYTES).await;
        let body = body.map_err(|_| "the message is over 1 MB, or incomplete")?;
        let answering = self.callers.get().secrets.iter().find_map(|secret| {
            let request = secret.request_mac(O::PATH, &body);
            request.is_in(&head.headers).then(|| Answering {
                secret: secret.clone(),
                request,
            })
        });
        let answering = answering.ok_or("the HMAC is wrong; the two ends' secret files differ")?;
        // serde's own message may quote a value, and so a secret.
        let message: Request<O> = serde_json::from_slice(&body)
            .map_err(|_| "a field of the message is missing, unknown or malformed")?;
        let mut freshness = self.freshness.lock();
        let now = Timestamp::now();
        freshness.admit(message.id, message.ts, now)?;
        Ok((answering, message, now))
    }
}

impl Answering {
    fn respond(&self, response: &impl serde::Serialize) -> HttpResponse {
        let body = serde_json::to_vec(response).expect("replies are plain data");
        let mac = self.secret.response_mac(&self.request, &body).to_hex();
        let json = [(CONTENT_TYPE, "application/json")];
        (json, [(MAC_HEADER, mac)], body).into_response()
    }
}
