//! The calling end of a link.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use jiff::Timestamp;
use muhar_files::SettingPath;
use muhar_pki::Role;
use muhar_protocol::api::{Code, GetCheckpoints, InitiateEnrolment, Operation, Refusal};
use muhar_protocol::{CeremonyId, Nonce};
use muhar_tls::{Pinned, create_identity, read_pinned};
use serde::Deserialize;
use tracing::Instrument;

use super::connections::Connections;
use super::message::{MAC_HEADER, Request, Response, Secret, Status};
use super::nodes::{Node, Nodes, Urls};
use super::source;
use crate::{Live, tls};

/// Above the HSM's deadline, for most calls and for one that may generate an RSA key.
const PATIENCE: [Duration; 2] = [Duration::from_secs(12), Duration::from_secs(50)];
/// A node that failed is passed over for this long, and for five times as long as it took to fail.
const SHUNNED: Duration = Duration::from_secs(2);

/// The KMS's `[link]` table: who it is to the other services.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ClientIdentity {
    pub certificate: SettingPath,
    key: SettingPath,
}

impl ClientIdentity {
    /// Makes the certificate and key, unless the operator has supplied them.
    pub fn create_files(&self) -> Result<()> {
        let name = "Muhar kms link";
        create_identity(Role::TlsClient, name, &self.certificate, &self.key)
    }

    /// Those that `create_files` may make.
    pub fn files(&self) -> Vec<&std::path::Path> {
        vec![&self.certificate, &self.key]
    }
}

/// The KMS's `[sam]`, `[kyc]` and `[ca]` tables.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ClientSettings {
    url: Urls,
    pub certificate: SettingPath,
    secret_file: SettingPath,
}

pub struct Client {
    name: &'static str,
    route: Live<Route>,
}

struct Route {
    nodes: Nodes,
    secret: Secret,
    connections: Connections,
}

impl Client {
    /// `name` is the settings table, for errors.
    pub fn new(name: &'static str, identity: &ClientIdentity, to: &ClientSettings) -> Result<Self> {
        let pinned = read_pinned(&to.certificate).with_context(|| format!("{name}.certificate"))?;
        let own = tls::identity("link", &identity.certificate, &identity.key)?;
        let config = tls::pinned_client(own, Pinned::new(pinned))?;
        let route = Route {
            nodes: Nodes::new(name, &to.url)?,
            secret: Secret::read_all(&to.secret_file)
                .with_context(|| format!("{name}.secret_file"))?
                .swap_remove(0),
            connections: Connections::new(config),
        };
        Ok(Self {
            name,
            route: Live::new(route),
        })
    }

    /// Calls from now on use the other's credentials. Those under way finish with the old.
    pub fn take_over(&self, other: Self) {
        self.route.set_from(&other.route);
    }

    /// After [`Code::Unavailable`], the service may or may not have done the work.
    pub async fn call<O: Operation>(
        &self,
        txn: CeremonyId,
        request: O,
    ) -> Result<O::Reply, Refusal> {
        let (route, name) = (self.route.get(), self.name);
        let call = async {
            let nodes = if O::IS_IN_MEMORY {
                vec![route.nodes.home(txn)]
            } else {
                route.nodes.in_order(txn)
            };
            let mut refusal = None;
            for node in nodes {
                let started = Instant::now();
                match route.exchange(node, txn, &request).await {
                    Ok(response) => {
                        match Status::logged(O::PATH, response.status.into_result()).into_result() {
                            // Its token or its database is down.
                            Err(error) if error.code == Code::Unavailable => refusal = Some(error),
                            outcome => return outcome,
                        }
                    }
                    // A node of an earlier release, which serves everything else.
                    Err(error) if error.is::<NoSuchRoute>() => {
                        return Err(Code::NotOffered.because(error));
                    }
                    Err(error) => tracing::error!("[{name}] {} {}: {error:#}", node.url, O::PATH),
                }
                node.shun(SHUNNED + 5 * started.elapsed());
            }
            Err(refusal.unwrap_or_else(|| {
                Code::Unavailable.because(format!("the {name} service is unreachable"))
            }))
        };
        call.instrument(tracing::info_span!("call", id = %txn))
            .await
    }

    pub fn nodes(&self) -> usize {
        self.route.get().nodes.all.len()
    }

    /// Whether this ceremony would begin at a node that is as likely to work as any.
    pub fn is_best(&self, ceremony: CeremonyId) -> bool {
        self.route.get().nodes.is_best(ceremony)
    }

    /// False if this ceremony's node has lately failed, and another has not.
    pub fn suits(&self, ceremony: CeremonyId) -> bool {
        let nodes = &self.route.get().nodes;
        !nodes.home(ceremony).is_shunned() || nodes.all.iter().all(Node::is_shunned)
    }

    /// Each node's URL, with its clock or why it cannot be reached.
    pub async fn probe(&self) -> Vec<(String, Result<Timestamp>)> {
        let route = self.route.get();
        let mut all = Vec::new();
        for node in &route.nodes.all {
            let response = route.exchange(node, CeremonyId::random(), &GetCheckpoints {});
            let clock = response.await.map(|response| response.ts);
            all.push((node.url.to_string(), clock));
        }
        all
    }
}

#[derive(Debug, thiserror::Error)]
#[error("the service does not answer {0}")]
struct NoSuchRoute(&'static str);

impl Route {
    async fn exchange<O: Operation>(
        &self,
        node: &Node,
        txn: CeremonyId,
        request: &O,
    ) -> Result<Response<O::Reply>> {
        let (ts, id) = (Timestamp::now(), Nonce::random());
        let body = serde_json::to_vec(&Request {
            txn,
            ts,
            id,
            request,
        })?;
        let mac = self.secret.request_mac(O::PATH, &body);
        let mut post = axum::http::Request::post(node.uri(O::PATH)?)
            .header(CONTENT_TYPE, "application/json")
            .header(MAC_HEADER, mac.to_hex());
        if let Some(address) = source::to_send(O::PATH) {
            post = post.header(source::HEADER, address.to_string());
        }
        let patience = PATIENCE[usize::from(O::PATH == InitiateEnrolment::PATH)];
        let response = self
            .connections
            .exchange(post.body(body)?, patience)
            .await?;

        let body = response.body();
        let status = response.status();
        ensure!(status != StatusCode::NOT_FOUND, NoSuchRoute(O::PATH));
        if !status.is_success() {
            let reason = String::from_utf8_lossy(&body[..body.len().min(200)]);
            bail!("{status}: {reason:?}");
        }
        let expected = self.secret.response_mac(&mac, body);
        ensure!(
            expected.is_in(response.headers()),
            "the reply's HMAC is wrong"
        );
        let response = serde_json::from_slice::<Response<O::Reply>>(body).ok();
        response.context("the reply is malformed")
    }
}
