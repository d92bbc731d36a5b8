//! HTTP to another service's nodes, over connections that are kept open.

use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use axum::body::Bytes;
use axum::http::{Request, Response};
use http_body_util::{BodyExt, Full, LengthLimitError, Limited};
use hyper_rustls::HttpsConnector;
use hyper_util::client::legacy::Client;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::{TokioExecutor, TokioTimer};
use rustls::ClientConfig;

use super::message::MAX_MESSAGE_BYTES;

const CONNECTING: Duration = Duration::from_secs(3);
/// Shorter than the server keeps an idle connection.
const IDLE: Duration = Duration::from_secs(20);

/// It knows of no proxy, and follows no redirect.
pub(super) struct Connections(Client<HttpsConnector<HttpConnector>, Full<Bytes>>);

impl Connections {
    pub(super) fn new(tls: ClientConfig) -> Self {
        let mut tcp = HttpConnector::new();
        tcp.enforce_http(false);
        tcp.set_nodelay(true);
        tcp.set_connect_timeout(Some(CONNECTING));
        let client = Client::builder(TokioExecutor::new())
            .pool_timer(TokioTimer::new())
            .pool_idle_timeout(IDLE)
            .build((tcp, tls).into());
        Self(client)
    }

    pub(super) async fn exchange(
        &self,
        request: Request<Vec<u8>>,
        patience: Duration,
    ) -> Result<Response<Bytes>> {
        let exchange = async {
            let response = self.0.request(request.map(Full::from)).await?;
            let (head, body) = response.into_parts();
            match Limited::new(body, MAX_MESSAGE_BYTES).collect().await {
                Ok(body) => Ok(Response::from_parts(head, body.to_bytes())),
                Err(error) if error.is::<LengthLimitError>() => bail!("the reply is over 1 MB"),
                Err(error) => Err(anyhow!(error)),
            }
        };
        let answered = tokio::time::timeout(patience, exchange).await;
        answered.context("the call timed out")?
    }
}
