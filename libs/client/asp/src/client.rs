//! The exchanges with the ESP.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use jiff::Timestamp;
use muhar_esign::{
    ErrorCode, InputHash, Message, Node, Response, Status, StatusRequest, XmlDraft, web_url,
};
use muhar_http_client::Endpoint;
use muhar_pki::Certificate;
use muhar_protocol::AspId;
use url::Url;

use crate::{Error, Key, Request, Signed, Transaction, input};

/// Between polls, the wait is a tenth of the time so far, within these bounds.
const POLLS: [Duration; 2] = [Duration::from_millis(500), Duration::from_secs(15)];
/// `wait` gives up after an outage of this length.
const OUTAGE: Duration = Duration::from_secs(300);

/// What the ESP's operator gives you. Make one with [`Settings::new`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Settings {
    /// Like `https://esign.example`.
    pub url: String,
    /// Your `aspId`.
    pub asp_id: String,
    esp_cert: PathBuf,
    /// Trust this CA for TLS, in place of the system's.
    pub ca_cert: Option<PathBuf>,
    /// Where signers' browsers reach the ESP, if not at `url`.
    pub pages_url: Option<String>,
}

/// One ASP at one ESP. Its calls need a Tokio runtime, and may run at once.
pub struct Client {
    id: AspId,
    key: Key,
    esp: Vec<Certificate>,
    endpoint: Endpoint,
    pages: Url,
}

impl Settings {
    /// Only responses under the certificate in `esp_cert` are believed. While the ESP rolls over, that
    /// file may hold two.
    pub fn new(url: &str, asp_id: &str, esp_cert: impl Into<PathBuf>) -> Self {
        Self {
            url: url.into(),
            asp_id: asp_id.into(),
            esp_cert: esp_cert.into(),
            ca_cert: None,
            pages_url: None,
        }
    }
}

impl Client {
    /// Reads the certificates. It sends nothing.
    pub fn new(settings: &Settings, key: Key) -> Result<Self, Error> {
        let url = |text: &str| {
            web_url(text.trim()).map_err(|rule| input(format!("the ESP's URL {rule}")))
        };
        let esp = Certificate::read_all_der(&settings.esp_cert).map_err(input)?;
        let esp: Result<Vec<_>, _> = esp.iter().map(|der| Certificate::from_der(der)).collect();
        let esp = esp.map_err(input)?;
        // A CA that came along in the file must not be able to answer for the ESP.
        let is_issuer = |each: &Certificate| {
            esp.iter().any(|other| {
                other.public_key() != each.public_key() && other.verify_issued_by(each).is_ok()
            })
        };
        let id = settings.asp_id.parse().map_err(input)?;
        let ca_cert = settings.ca_cert.as_deref();
        let endpoint = Endpoint::new(&url(&settings.url)?, ca_cert).map_err(input)?;
        let pages = url(settings.pages_url.as_ref().unwrap_or(&settings.url))?;
        Ok(Self {
            id,
            key,
            esp: esp.iter().filter(|one| !is_issuer(one)).cloned().collect(),
            endpoint,
            pages: pages.join("/").map_err(input)?,
        })
    }

    /// Signs and sends a request. After [`Error::Unavailable`], try again with a new `txn`.
    pub async fn start(&self, request: &Request) -> Result<Transaction, Error> {
        let request = request.on_the_wire(&self.id)?;
        let path = request.flow.route("sign");
        let response = self.exchange(&path, request.to_xml()).await?;
        if response.status != Status::Pending {
            return Err(refusal(response));
        }
        let transaction = Transaction {
            flow: request.flow,
            txn: request.txn,
            res_code: response.res_code,
            documents: request.documents.iter().map(InputHash::document).collect(),
        };
        transaction.outcome(response).map(|_| transaction)
    }

    /// The signing page, as a link.
    pub fn link(&self, transaction: &Transaction) -> String {
        let mut link = self.page(transaction);
        link.query_pairs_mut()
            .append_pair("txnref", &transaction.txnref());
        link.into()
    }

    /// The signing page, as an HTML form with one button. Unlike a link, it stays out of histories and logs.
    pub fn redirect_form(&self, transaction: &Transaction) -> String {
        let page = self.page(transaction);
        let action = page.as_str().replace('&', "&amp;").replace('"', "&quot;");
        format!(
            r#"<form id="esign" method="post" action="{action}"><input type="hidden" name="txnref" value="{}"><button>Continue to sign</button></form>"#,
            transaction.txnref()
        )
    }

    /// Asks once. `None` means that the signer has not finished.
    pub async fn poll(&self, transaction: &Transaction) -> Result<Option<Signed>, Error> {
        let request = StatusRequest {
            asp: self.id.clone(),
            txn: transaction.txn.clone(),
            ts: Timestamp::now(),
        };
        let path = transaction.flow.route("status");
        let response = self.exchange(&path, request.to_xml()).await?;
        // A refusal has a `resCode` of its own.
        if response.status == Status::Failed && response.res_code != transaction.res_code {
            return Err(refusal(response));
        }
        transaction.outcome(response)
    }

    /// Polls until the transaction ends, through any outage of up to five minutes.
    pub async fn wait(&self, transaction: &Transaction) -> Result<Signed, Error> {
        let (started, mut heard) = (Instant::now(), Instant::now());
        loop {
            match self.poll(transaction).await {
                Ok(Some(signed)) => return Ok(signed),
                Ok(None) => heard = Instant::now(),
                Err(Error::Unavailable(_)) if heard.elapsed() < OUTAGE => {}
                Err(error) => return Err(error),
            }
            tokio::time::sleep((started.elapsed() / 10).clamp(POLLS[0], POLLS[1])).await;
        }
    }

    /// The `txn` of a callback from the ESP, by which to find the transaction to [`verify`](Self::verify).
    pub fn txn_of(&self, callback: &[u8]) -> Result<String, Error> {
        let txn = self.read(callback)?.txn;
        Ok(txn.ok_or(Error::OtherTransaction)?.to_string())
    }

    /// Checks a callback's body against the pinned certificate, this transaction and its hashes.
    pub fn verify(
        &self,
        transaction: &Transaction,
        callback: &[u8],
    ) -> Result<Option<Signed>, Error> {
        transaction.outcome(self.read(callback)?)
    }

    fn page(&self, transaction: &Transaction) -> Url {
        let mut page = self.pages.clone();
        page.set_path(&transaction.flow.route("auth"));
        page
    }

    async fn exchange(&self, path: &str, request: Node) -> Result<Response, Error> {
        let certificate = self.key.certificate.as_ref();
        let xml = XmlDraft::sign(request, &self.key.private, certificate).map_err(input)?;
        let sent = self.endpoint.post(path, "application/xml", xml.into());
        let unavailable = |error| Error::Unavailable(format!("{error:#}"));
        match sent.await.map_err(unavailable)? {
            (status, body) if status.is_success() => self.read(&body),
            (status, _) if status.is_server_error() || status == 429 => Err(Error::Unavailable(
                format!("the ESP answered HTTP {status}"),
            )),
            (status, _) => Err(Error::NotFromEsp(format!(
                "it is HTTP {status}. Check the URL"
            ))),
        }
    }

    /// Whatever the response's `KeyInfo` holds plays no part.
    fn read(&self, xml: &[u8]) -> Result<Response, Error> {
        let xml = muhar_esign::decode(xml).map_err(foreign)?;
        let message = Message::parse(&xml, Response::ROOT).map_err(foreign)?;
        let mut pinned = self.esp.iter().map(Certificate::public_key);
        let verified = pinned
            .find_map(|key| message.verify(key, false).ok())
            .ok_or_else(|| foreign("it does not verify under the pinned certificate"))?;
        Response::read(verified).map_err(foreign)
    }
}

fn foreign(cause: impl ToString) -> Error {
    Error::NotFromEsp(cause.to_string())
}

fn refusal(response: Response) -> Error {
    let (code, message) = response.error.unwrap_or_default();
    let passing = [ErrorCode::Other as u16, ErrorCode::StatusOther as u16];
    match passing.contains(&code) {
        true => Error::Unavailable(format!("the ESP answered {code}. {message}")),
        false => Error::Refused { code, message },
    }
}
