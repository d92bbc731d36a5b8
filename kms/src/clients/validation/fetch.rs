//! HTTP to responders and TSAs. What comes back is signed, so the transport need not be trusted.

use std::time::Duration;

use anyhow::{Result, ensure};
use reqwest::Error;
use reqwest::header::CONTENT_TYPE;

use crate::clients::http;

/// A signer is waiting, and the SAM's session token lasts a minute.
const TIMEOUT: Duration = Duration::from_secs(4);
const MAX_ANSWER_BYTES: usize = 64 << 10;
const MAX_CRL_BYTES: usize = 16 << 20;
const MAX_SHORT_CRL_BYTES: usize = 8 << 10;

#[derive(Debug, thiserror::Error)]
#[error("the answer is over {} KB", .0 >> 10)]
struct TooLong(usize);

#[derive(Clone)]
pub(crate) struct Fetcher(reqwest::Client);

impl Fetcher {
    pub(crate) fn new() -> Result<Self> {
        let builder = reqwest::Client::builder().pool_idle_timeout(TIMEOUT);
        http::client(builder, TIMEOUT).map(Self)
    }

    pub(crate) async fn crl(&self, url: &str) -> Result<Vec<u8>> {
        read(self.0.get(url), MAX_CRL_BYTES).await
    }

    /// `None` if it is too long to have so few entries that it could go into a signature.
    pub(crate) async fn short_crl(&self, url: &str) -> Result<Option<Vec<u8>>> {
        match read(self.0.get(url), MAX_SHORT_CRL_BYTES).await {
            Err(error) if error.is::<TooLong>() => Ok(None),
            other => other.map(Some),
        }
    }

    pub(crate) async fn ask(
        &self,
        url: &str,
        content_type: &str,
        request: Vec<u8>,
    ) -> Result<Vec<u8>> {
        let post = self.0.post(url).header(CONTENT_TYPE, content_type);
        read(post.body(request), MAX_ANSWER_BYTES).await
    }
}

async fn read(request: reqwest::RequestBuilder, limit: usize) -> Result<Vec<u8>> {
    // A TSA's URL may hold a password.
    let mut response = request.send().await.map_err(Error::without_url)?;
    let status = response.status();
    ensure!(status.is_success(), "the answer was HTTP {status}");
    ensure!(
        response.content_length() <= Some(limit as u64),
        TooLong(limit)
    );
    let mut body = Vec::new();
    while let Some(chunk) = response.chunk().await.map_err(Error::without_url)? {
        body.extend_from_slice(&chunk);
        ensure!(body.len() <= limit, TooLong(limit));
    }
    Ok(body)
}
