//! A bucket, reached at the one address and with the one key that the settings give.

use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use http_body_util::BodyExt;
use muhar_audit_writer::ArchiveSettings;
use muhar_pki::Certificate;
use object_store::aws::{AmazonS3, AmazonS3Builder};
use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpResponse,
    HttpResponseBody, HttpService,
};
use object_store::path::Path;
use object_store::prefix::PrefixStore;
use object_store::{ClientOptions, RetryConfig};
use url::{Host, Position, Url};

const CONNECTING: Duration = Duration::from_secs(5);
const PATIENCE: Duration = Duration::from_secs(30);
const RETRIES: usize = 3;
/// What stores with no regions of their own expect.
const ANY_REGION: &str = "us-east-1";

/// The crate's own client would bring HTTP/2 into every other client in the program.
#[derive(Clone, Debug)]
struct Http(reqwest::Client);

pub(crate) fn open(url: &str, settings: &ArchiveSettings) -> Result<PrefixStore<AmazonS3>> {
    const FORM: &str = "`url` must be like https://host/bucket or https://host/bucket/folder";
    let url = Url::parse(url).ok().context(FORM)?;
    let is_local = match url.host() {
        Some(Host::Domain(name)) => name == "localhost",
        Some(Host::Ipv4(address)) => address.is_loopback(),
        Some(Host::Ipv6(address)) => address.is_loopback(),
        None => false,
    };
    let is_private = url.scheme() == "https" || url.scheme() == "http" && is_local;
    ensure!(
        is_private && url.authority() == &url[Position::BeforeHost..Position::AfterPort],
        FORM
    );
    let path = Path::from_url_path(url.path()).ok().context(FORM)?;
    let mut parts = path.parts();
    let bucket = parts.next().context(FORM)?;

    let file = settings.credentials_file.as_deref();
    let file = file.context("`url` needs a `credentials_file`")?;
    let credentials = muhar_files::read_text(file).context("credentials_file")?;
    let [id, secret] = credentials.split_whitespace().collect::<Vec<_>>()[..] else {
        bail!("credentials_file must have two lines: the access key's id, and its secret");
    };
    ensure!(
        id.bytes().all(|byte| byte.is_ascii_graphic()),
        "credentials_file: the access key's id must be ASCII"
    );
    let retry = RetryConfig {
        max_retries: RETRIES,
        retry_timeout: PATIENCE,
        ..RetryConfig::default()
    };
    let store = AmazonS3Builder::new()
        .with_endpoint(&url[..Position::AfterPort])
        .with_bucket_name(bucket.as_ref())
        .with_region(settings.region.as_deref().unwrap_or(ANY_REGION))
        .with_access_key_id(id)
        .with_secret_access_key(secret)
        .with_disable_bulk_delete(true)
        .with_retry(retry)
        .with_http_connector(Http::new(settings)?);
    Ok(PrefixStore::new(store.build()?, Path::from_iter(parts)))
}

impl Http {
    fn new(settings: &ArchiveSettings) -> Result<Self> {
        let extra = settings.ca_certificates.as_deref();
        let extra = extra.map_or(Ok(Vec::new()), Certificate::read_all_der);
        let extra = extra.context("ca_certificates")?;
        let extra = extra.iter().map(|der| reqwest::Certificate::from_der(der));
        let client = reqwest::Client::builder()
            .tls_certs_merge(extra.collect::<Result<Vec<_>, _>>()?)
            .no_proxy()
            .redirect(reqwest::redirect::Policy::none())
            .connect_timeout(CONNECTING)
            .timeout(PATIENCE);
        Ok(Self(
            client
                .build()
                .context("cannot load the system's CA certificates")?,
        ))
    }
}

impl HttpConnector for Http {
    fn connect(&self, _: &ClientOptions) -> object_store::Result<HttpClient> {
        Ok(HttpClient::new(self.clone()))
    }
}

#[async_trait::async_trait]
impl HttpService for Http {
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        // Every request here can safely be repeated, and this kind is.
        let failed = |error| HttpError::new(HttpErrorKind::Request, error);
        let (head, body) = request.into_parts();
        let body = body.collect().await?.to_bytes();
        let request = self.0.request(head.method, head.uri.to_string());
        let response = request.headers(head.headers).body(body).send().await;
        let (mut response, mut copy) = (
            response.map_err(failed)?,
            HttpResponse::new(Vec::new().into()),
        );
        *copy.status_mut() = response.status();
        *copy.headers_mut() = std::mem::take(response.headers_mut());
        *copy.body_mut() = HttpResponseBody::new(reqwest::Body::from(response).map_err(failed));
        Ok(copy)
    }
}
