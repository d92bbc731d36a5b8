//! One round of signing, from the upload to the download.

use std::sync::Arc;

use anyhow::{Context, Result, anyhow, ensure};
use askama::Template;
use axum::body::Bytes;
use axum::extract::{Path, Request as HttpRequest, State};
use axum::http::StatusCode;
use axum::http::header::{CONTENT_DISPOSITION, CONTENT_TYPE};
use axum::response::{IntoResponse, Redirect};
use muhar_asp::pdf::{Mark, Options, Place, Prepared};
use muhar_asp::{Document, Error, Request, SignatureType, Signed, Transaction};
use muhar_esign::Form;
use muhar_esign::redirect::TxnRef;
use muhar_file_signing::{is_pdf, shown, signed_name};
use muhar_protocol::MAX_DOCUMENTS;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};

use super::Site;
use super::pages::{Notice, Page, show};

const MAX_UPLOAD_BYTES: usize = 50 << 20;
/// Orders are kept in memory, so only the newest few.
const MAX_ORDERS: usize = 10;

#[derive(Clone)]
pub(super) struct Order {
    transaction: Transaction,
    files: Arc<[File]>,
    signed: Option<Signed>,
}

struct File {
    name: String,
    content: Content,
}

enum Content {
    Pdf(Prepared),
    Other(Bytes),
}

#[derive(Template)]
#[template(path = "result.html")]
struct ResultPage<'a> {
    txn: &'a str,
    signer: &'a str,
    /// Each with its number, and the command that verifies it if it was signed.
    files: Vec<(u8, &'a File, Option<String>)>,
}

pub(super) async fn start(State(site): State<Arc<Site>>, upload: HttpRequest) -> Page {
    let (files, mut request) = (uploads(upload).await?, Request::new(Vec::new()));
    for (file, id) in files.iter().zip(1..) {
        let url = format!("{}/orders/{}/{id}", site.url, request.txn);
        let (hash, kind) = match &file.content {
            Content::Pdf(pdf) => (pdf.hash(), SignatureType::Pkcs7Pdf),
            Content::Other(bytes) => (muhar_pki::sha256(bytes), SignatureType::Pkcs7),
        };
        let document = Document::new(hash, kind, &file.name, &url);
        request.documents.push(document);
    }
    request.wait_minutes = 60;
    request.response_url = Some(format!("{}/callback", site.url));
    request.redirect_url = Some(format!("{}/return", site.url));
    let transaction = site.client.start(&request).await?;

    let (link, mut orders) = (site.client.link(&transaction), site.orders.lock().await);
    orders.push_front(Order {
        transaction,
        files: files.into(),
        signed: None,
    });
    orders.truncate(MAX_ORDERS);
    Ok(Redirect::to(&link).into_response())
}

pub(super) async fn callback(State(site): State<Arc<Site>>, body: Bytes) -> Page {
    let (txn, mut orders) = (site.client.txn_of(&body)?, site.orders.lock().await);
    if let Some(order) = orders
        .iter_mut()
        .find(|order| order.transaction.txn() == txn)
    {
        match site.client.verify(&order.transaction, &body) {
            Ok(Some(signed)) => order.signed = Some(signed),
            Ok(None) | Err(Error::Ended { .. }) => {}
            Err(error) => return Err(error.into()),
        }
    }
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

pub(super) async fn result(State(site): State<Arc<Site>>, Path(txn): Path<String>) -> Page {
    let order = site.order(&txn).await?;
    let unsigned = |message| {
        show(&Notice {
            title: "Nothing was signed",
            message,
            success: false,
        })
    };
    let signed = match site.outcome(&order).await {
        Ok(Some(signed)) => signed,
        Ok(None) => return unsigned("The request is still waiting for its signer.".into()),
        Err(Error::Ended { code, message, .. }) => {
            return unsigned(format!("The ESP answered {code}. {message}."));
        }
        Err(error) => return Err(error.into()),
    };
    let chain = shell_word(&site.ca_chain.to_string_lossy());
    let files = order.files.iter().zip(&signed.signatures).zip(1..).map(|((file, signature), id)| {
        let (name, result) = (shell_word(&file.name), shell_word(&format!("./{}", file.signed_name())));
        let command = match file.content {
            Content::Pdf(_) => format!("pdfsig {result}"),
            Content::Other(_) => format!("openssl cms -verify -binary -inform DER -in {result} -content {name} -CAfile {chain} -out /dev/null"),
        };
        (id, file, signature.as_ref().map(|_| command))
    });
    show(&ResultPage {
        txn: &txn,
        signer: &signed.signer,
        files: files.collect(),
    })
}

/// What the signer is asked to sign: for a PDF, with its stamp.
pub(super) async fn document(
    State(site): State<Arc<Site>>,
    Path((txn, id)): Path<(String, u8)>,
) -> Page {
    let order = site.order(&txn).await?;
    let file = order.file(id)?;
    let bytes = match &file.content {
        Content::Pdf(pdf) => Bytes::copy_from_slice(pdf.bytes()),
        Content::Other(bytes) => bytes.clone(),
    };
    Ok(shown(&file.name, bytes))
}

pub(super) async fn signed(
    State(site): State<Arc<Site>>,
    Path((txn, id)): Path<(String, u8)>,
) -> Page {
    let order = site.order(&txn).await?;
    let (file, signed) = (order.file(id)?, site.outcome(&order).await?);
    let signature =
        signed.and_then(|mut signed| signed.signatures.swap_remove(usize::from(id) - 1));
    let signature = signature.context("That file has no signature")?;
    let (kind, bytes) = match &file.content {
        Content::Pdf(pdf) => ("application/pdf", pdf.embed(&signature)?),
        Content::Other(_) => ("application/pkcs7-signature", signature),
    };
    let disposition = format!(
        "attachment; filename*=UTF-8''{}",
        utf8_percent_encode(&file.signed_name(), NON_ALPHANUMERIC)
    );
    let headers = [(CONTENT_TYPE, kind), (CONTENT_DISPOSITION, &disposition)];
    Ok((headers, bytes).into_response())
}

impl Site {
    async fn order(&self, txn: &str) -> Result<Order> {
        let orders = self.orders.lock().await;
        let order = orders.iter().find(|order| order.transaction.txn() == txn);
        let forgotten = "This site remembers only its last ten requests, and none after a restart";
        order.cloned().context(forgotten)
    }

    /// The browser can outrun the callback.
    async fn outcome(&self, order: &Order) -> Result<Option<Signed>, Error> {
        match &order.signed {
            None => self.client.poll(&order.transaction).await,
            signed => Ok(signed.clone()),
        }
    }
}

impl Order {
    fn file(&self, id: u8) -> Result<&File> {
        id.checked_sub(1)
            .and_then(|at| self.files.get(usize::from(at)))
            .context("There is no such file")
    }
}

impl File {
    fn is_pdf(&self) -> bool {
        matches!(self.content, Content::Pdf(_))
    }

    fn signed_name(&self) -> String {
        signed_name(self.name.as_ref(), self.is_pdf())
            .to_string_lossy()
            .into()
    }
}

async fn uploads(request: HttpRequest) -> Result<Vec<File>> {
    let (head, body) = request.into_parts();
    let body = muhar_network::read_body(body, MAX_UPLOAD_BYTES).await;
    let body = body
        .ok()
        .context("This sample takes up to 50 MB at a time")?;
    let form = Form::from_body(muhar_network::content_type(&head.headers), &body);
    let mut options = Options::default();
    options.place = Place::Stamp(Default::default());
    options.mark = Some(Mark::tick());
    [options.name, options.reason] =
        ["name", "reason"].map(|field| form.text(&[field]).map(Into::into));
    let files: Vec<_> = form.into_files().collect();
    ensure!(
        (1..=MAX_DOCUMENTS).contains(&files.len()),
        "Choose one to five files"
    );
    let prepare = move |(name, bytes): (String, Vec<u8>)| {
        let content = match is_pdf(name.as_ref(), &bytes) {
            true => Content::Pdf(Prepared::new(bytes, &options).with_context(|| name.clone())?),
            false => Content::Other(bytes.into()),
        };
        Ok(File { name, content })
    };
    tokio::task::spawn_blocking(|| files.into_iter().map(prepare).collect()).await?
}

/// A file's name as one word of a shell command, whatever it holds.
fn shell_word(text: &str) -> String {
    format!("'{}'", text.replace('\'', r"'\''"))
}
