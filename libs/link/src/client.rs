//! The calling end of a link.

use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use jiff::Timestamp;
use muhar_config::SettingPath;
use muhar_pki::Role;
use muhar_protocol::api::{Code, GetCheckpoints, Operation, Refusal};
use muhar_protocol::{CeremonyId, Nonce};
use muhar_server::{Live, tls};
use reqwest::Url;
use reqwest::header::CONTENT_TYPE;
use rustls::ClientConfig;
use serde::Deserialize;
use tracing::Instrument;

use crate::credentials::create_identity;
use crate::message::{MAC_HEADER, MAX_MESSAGE_BYTES, Request, Response, Secret, Status};
use crate::pinning::{Pinned, read_pinned};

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
        create_identity(
            Role::TlsClient,
            "Muhar kms link",
            &self.certificate,
            &self.key,
        )
    }
}

/// The KMS's `[sam]`, `[kyc]` and `[ca]` tables.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ClientSettings {
    url: String,
    pub certificate: SettingPath,
    secret_file: SettingPath,
}

pub struct Client {
    name: &'static str,
    route: Live<Route>,
}

struct Route {
    url: Url,
    secret: Secret,
    http: reqwest::Client,
}

impl Client {
    /// `name` is the settings table, for errors.
    pub fn new(name: &'static str, identity: &ClientIdentity, to: &ClientSettings) -> Result<Self> {
        let url = Url::parse(&to.url)
            .ok()
            .filter(|url| url.scheme() == "https");
        let pinned = Pinned::new(
            read_pinned(&to.certificate).with_context(|| format!("{name}.certificate"))?,
        );
        let config = ClientConfig::builder_with_provider(tls::provider())
            .with_protocol_versions(&[&rustls::version::TLS13])?
            .dangerous()
            .with_custom_certificate_verifier(pinned)
            .with_client_cert_resolver(tls::identity(
                "link",
                &identity.certificate,
                &identity.key,
            )?);
        let http = reqwest::Client::builder()
            .tls_backend_preconfigured(config)
            .no_proxy()
            .redirect(reqwest::redirect::Policy::none())
            .connect_timeout(Duration::from_secs(5))
            // Longer than an HSM call may take.
            .timeout(Duration::from_secs(45))
            // Shorter than the server keeps an idle connection.
            .pool_idle_timeout(Duration::from_secs(20))
            .build()?;
        let route = Route {
            url: url.with_context(|| format!("{name}.url must be like https://host:port"))?,
            secret: Secret::read_all(&to.secret_file)
                .with_context(|| format!("{name}.secret_file"))?
                .swap_remove(0),
            http,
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
        let call = async {
            match self.exchange(txn, request).await {
                Ok(response) => {
                    Status::logged(O::PATH, response.status.into_result()).into_result()
                }
                Err(error) => {
                    tracing::error!("[{}] {}: {error:#}", self.name, O::PATH);
                    Err(Code::Unavailable
                        .because(format!("the {} service is unreachable", self.name)))
                }
            }
        };
        call.instrument(tracing::info_span!("call", id = %txn))
            .await
    }

    /// The service's clock, or why it cannot be reached.
    pub async fn probe(&self) -> Result<Timestamp> {
        Ok(self
            .exchange(CeremonyId::random(), GetCheckpoints {})
            .await?
            .ts)
    }

    async fn exchange<O: Operation>(
        &self,
        txn: CeremonyId,
        request: O,
    ) -> Result<Response<O::Reply>> {
        let (route, ts, id) = (self.route.get(), Timestamp::now(), Nonce::random());
        let body = serde_json::to_vec(&Request {
            txn,
            ts,
            id,
            request,
        })?;
        let mac = route.secret.request_mac(O::PATH, &body);
        let post = route.http.post(route.url.join(O::PATH)?).body(body);
        let post = post.header(CONTENT_TYPE, "application/json");
        let mut response = post.header(MAC_HEADER, mac.to_hex()).send().await?;

        let mut body = Vec::new();
        while let Some(chunk) = response.chunk().await? {
            body.extend_from_slice(&chunk);
            ensure!(body.len() <= MAX_MESSAGE_BYTES, "the reply is over 1 MB");
        }
        if !response.status().is_success() {
            let reason = String::from_utf8_lossy(&body[..body.len().min(200)]);
            bail!("{}: {reason:?}", response.status());
        }
        let expected = route.secret.response_mac(&mac, &body);
        ensure!(
            expected.is_in(response.headers()),
            "the reply's HMAC is wrong"
        );
        let response = serde_json::from_slice::<Response<O::Reply>>(&body).ok();
        response.context("the reply is malformed")
    }
}
