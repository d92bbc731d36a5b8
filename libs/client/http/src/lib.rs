//! Calls to one web server: a KMS, a gateway or a provider. No redirect is followed.

use std::path::Path;
use std::time::Duration;

use anyhow::{Error, Result, ensure};
use muhar_pki::Certificate;
use reqwest::header::CONTENT_TYPE;
use reqwest::{Method, RequestBuilder, StatusCode};
use url::Url;

const MAX_REPLY_BYTES: usize = 4 << 20;

pub struct Endpoint {
    url: Url,
    http: reqwest::Client,
}

impl Endpoint {
    /// With `ca_certificate`, only that CA is trusted; otherwise the system's are.
    pub fn new(url: &Url, ca_certificate: Option<&Path>) -> Result<Self> {
        let is_local = muhar_esign::is_loopback(url);
        ensure!(
            url.scheme() == "https" || (url.scheme() == "http" && is_local),
            "the URL must start with https://, or with http:// for this machine"
        );
        let mut http = reqwest::Client::builder()
            .redirect(reqwest::redirect::Policy::none())
            .connect_timeout(Duration::from_secs(10))
            .timeout(Duration::from_secs(120));
        if is_local {
            http = http.no_proxy();
        }
        if let Some(path) = ca_certificate {
            let all = Certificate::read_all_der(path)?;
            let all = all.iter().map(|der| reqwest::Certificate::from_der(der));
            http = http.tls_certs_only(all.collect::<Result<Vec<_>, _>>()?);
        }
        Ok(Self {
            url: url.clone(),
            http: http.build()?,
        })
    }

    pub async fn post(
        &self,
        path: &str,
        content_type: &str,
        body: Vec<u8>,
    ) -> Result<(StatusCode, Vec<u8>)> {
        let post = self.request(Method::POST, self.url.join(path)?);
        self.send(post.header(CONTENT_TYPE, content_type).body(body))
            .await
    }

    pub fn request(&self, method: Method, url: Url) -> RequestBuilder {
        self.http.request(method, url)
    }

    /// An error names the server alone, since a path or a query may hold a secret.
    pub async fn send(&self, request: RequestBuilder) -> Result<(StatusCode, Vec<u8>)> {
        let unreachable = || format!("cannot reach {}/", self.url.origin().ascii_serialization());
        let failed = |error: reqwest::Error| Error::new(error.without_url()).context(unreachable());
        let mut response = request.send().await.map_err(failed)?;
        let mut reply = Vec::new();
        while let Some(chunk) = response.chunk().await.map_err(failed)? {
            reply.extend_from_slice(&chunk);
            ensure!(
                reply.len() <= MAX_REPLY_BYTES,
                "the server's reply is over 4 MB"
            );
        }
        Ok((response.status(), reply))
    }
}
