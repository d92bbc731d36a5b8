//! One round of signing, from the upload to the download.

use std::sync::Arc;

use anyhow::{Context, Result, anyhow, ensure};
use askama::Template;
use axum::body::Bytes;
use axum::extract::{Path, Request, State};
use axum::http::StatusCode;
use axum::http::header::{CONTENT_DISPOSITION, CONTENT_TYPE};
use axum::response::{IntoResponse, Redirect};
use jiff::Timestamp;
use muhar_esign::Form;
use muhar_esign::redirect::TxnRef;
use muhar_esign::{InputHash, Response, SignRequest, Status};
use muhar_pki::{Certificate, sha256};
use muhar_protocol::{DocHash, MAX_DOCUMENTS, ResCode, SignatureType, TxnId};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};

use super::Site;
use super::pages::{Notice, Page, show};

const MAX_UPLOAD_BYTES: usize = 50 << 20;
/// Orders are kept in memory, so only the newest few.
const MAX_ORDERS: usize = 10;

#[derive(Clone)]
pub(super) struct Order {
    txn: TxnId,
    res_code: ResCode,
    files: Vec<(String, Bytes)>,
    /// The ESP's final answer, verified.
    response: Option<Arc<Response>>,
}

#[derive(Template)]
#[template(path = "result.html")]
struct ResultPage<'a> {
    txn: &'a TxnId,
    signer: &'a str,
    /// Each file's id and name, and the command that verifies it if it was signed.
    files: Vec<(u8, &'a str, Option<String>)>,
}

pub(super) async fn start(State(site): State<Arc<Site>>, request: Request) -> Page {
    let (txn, files) = (
        ResCode::random().to_string().parse::<TxnId>()?,
        uploads(request).await?,
    );
    let url = |path: String| format!("{}/{path}", site.url).parse();
    let document = |((name, bytes), id): (&(String, Bytes), u8)| {
        Ok(InputHash {
            id,
            hash: DocHash(sha256(bytes)),
            signature_type: SignatureType::Pkcs7,
            info: name.chars().take(50).collect(),
            url: url(format!("orders/{txn}/{id}"))?,
        })
    };
    let request = SignRequest {
        asp: site.client.id.clone(),
        txn: txn.clone(),
        ts: Timestamp::now(),
        signer: None,
        wait_minutes: 60,
        response_url: Some(url("callback".into())?),
        redirect_url: Some(url("return".into())?),
        prefers_rsa: None,
        documents: files.iter().zip(1..).map(document).collect::<Result<_>>()?,
    };
    let res_code = site.client.initiate(&request).await?;

    let mut orders = site.orders.lock().await;
    orders.push_front(Order {
        txn: txn.clone(),
        res_code,
        files,
        response: None,
    });
    orders.truncate(MAX_ORDERS);
    let txnref = encoded(&TxnRef { txn, res_code }.to_string());
    Ok(Redirect::to(&format!(
        "{}/remote/1.0/auth?txnref={txnref}",
        site.pages_url
    ))
    .into_response())
}

pub(super) async fn callback(State(site): State<Arc<Site>>, body: Bytes) -> Page {
    site.remember(site.client.verify(&body)?).await;
    Ok(StatusCode::NO_CONTENT.into_response())
}

pub(super) async fn come_back(body: Bytes) -> Page {
    let reference = Form::url_encoded(&body)
        .text(&["txnref"])
        .unwrap_or_default()
        .parse::<TxnRef>();
    let txn = reference.map_err(|rule| anyhow!(rule))?.txn;
    Ok(Redirect::to(&format!("/orders/{txn}")).into_response())
}

pub(super) async fn result(State(site): State<Arc<Site>>, Path(txn): Path<TxnId>) -> Page {
    let order = site.order(&txn).await?;
    // The browser can outrun the callback.
    let response = match order.response {
        Some(response) => response,
        None => site.remember(site.client.status(&txn).await?).await,
    };
    let Some(certificate) = response.certificate.as_deref() else {
        let message = response
            .error
            .as_ref()
            .map(|(code, message)| format!("The ESP answered {code}. {message}."));
        let message = message.unwrap_or("The request is still waiting for its signer.".into());
        return show(&Notice {
            title: "Nothing was signed",
            message,
            success: false,
        });
    };
    let chain = shell_word(&site.ca_chain.to_string_lossy());
    let files = order.files.iter().zip(1..).map(|((name, _), id)| {
        let (file, signature) = (shell_word(name), shell_word(&format!("{name}.p7s")));
        let command = format!("openssl cms -verify -binary -inform DER -in {signature} -content {file} -CAfile {chain} -out /dev/null");
        (id, name.as_str(), signature_of(&response, id).map(|_| command))
    });
    let certificate = Certificate::from_der(certificate)?;
    show(&ResultPage {
        txn: &txn,
        signer: certificate.common_name(),
        files: files.collect(),
    })
}

pub(super) async fn document(
    State(site): State<Arc<Site>>,
    Path((txn, id)): Path<(TxnId, u8)>,
) -> Page {
    let (name, bytes) = site.order(&txn).await?.file(id)?;
    // Never a type that a browser would run.
    let kind = match str::from_utf8(&bytes) {
        _ if bytes.starts_with(b"%PDF-") => "application/pdf",
        Ok(_) => "text/plain; charset=utf-8",
        Err(_) => "application/octet-stream",
    };
    let disposition = format!("inline; filename*=UTF-8''{}", encoded(&name));
    Ok((
        [(CONTENT_TYPE, kind), (CONTENT_DISPOSITION, &disposition)],
        bytes,
    )
        .into_response())
}

pub(super) async fn signature(
    State(site): State<Arc<Site>>,
    Path((txn, id)): Path<(TxnId, u8)>,
) -> Page {
    let order = site.order(&txn).await?;
    let signature = order
        .response
        .as_ref()
        .and_then(|response| signature_of(response, id));
    let signature = signature.context("That file has no signature")?.to_vec();
    let disposition = format!(
        "attachment; filename*=UTF-8''{}.p7s",
        encoded(&order.file(id)?.0)
    );
    let headers = [
        (CONTENT_TYPE, "application/pkcs7-signature"),
        (CONTENT_DISPOSITION, &disposition),
    ];
    Ok((headers, signature).into_response())
}

impl Site {
    async fn order(&self, txn: &TxnId) -> Result<Order> {
        let order = self
            .orders
            .lock()
            .await
            .iter()
            .find(|order| order.txn == *txn)
            .cloned();
        order.context("This site remembers only its last ten requests, and none after a restart")
    }

    /// By `resCode`: a stranger can get a signed refusal that bears any `txn`.
    async fn remember(&self, response: Response) -> Arc<Response> {
        let (response, mut orders) = (Arc::new(response), self.orders.lock().await);
        let order = orders
            .iter_mut()
            .find(|order| order.res_code == response.res_code);
        if let Some(order) = order.filter(|_| response.status != Status::Pending) {
            order.response = Some(response.clone());
        }
        response
    }
}

impl Order {
    fn file(&self, id: u8) -> Result<(String, Bytes)> {
        let file = id
            .checked_sub(1)
            .and_then(|index| self.files.get(usize::from(index)));
        file.cloned().context("There is no such file")
    }
}

async fn uploads(request: Request) -> Result<Vec<(String, Bytes)>> {
    let (head, body) = request.into_parts();
    let body = muhar_server::read_body(body, MAX_UPLOAD_BYTES).await;
    let body = body
        .ok()
        .context("This sample takes up to 50 MB at a time")?;
    let files = Form::from_body(muhar_server::content_type(&head.headers), &body).into_files();
    let files: Vec<_> = files.map(|(name, bytes)| (name, bytes.into())).collect();
    ensure!(
        (1..=MAX_DOCUMENTS).contains(&files.len()),
        "Choose one to five files"
    );
    Ok(files)
}

fn signature_of(response: &Response, id: u8) -> Option<&[u8]> {
    response
        .signatures
        .iter()
        .find(|signature| signature.id == id)?
        .outcome
        .as_deref()
        .ok()
}

fn encoded(text: &str) -> String {
    utf8_percent_encode(text, NON_ALPHANUMERIC).to_string()
}

/// A file's name as one word of a shell command, whatever it holds.
fn shell_word(text: &str) -> String {
    format!("'{}'", text.replace('\'', r"'\''"))
}
