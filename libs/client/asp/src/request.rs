//! What to have signed.

use jiff::Timestamp;
use muhar_esign::{Flow, InputHash, SignRequest, web_url};
use muhar_protocol::{AspId, DocHash, MAX_DOCUMENTS, ResCode, SignatureType as Wire};

use crate::{Error, input};

const MAX_TITLE_CHARACTERS: usize = 50;

/// Make one with [`Request::new`], and then set what you need.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Request {
    /// One to five.
    pub documents: Vec<Document>,
    /// Your own reference, unique on each day. It is random unless you set it.
    pub txn: String,
    /// The only account that may sign: a username, or `id@type.esp`.
    pub signer: Option<String>,
    /// How long the signer has: 1 to 10,080, and 1,440 unless you set it.
    pub wait_minutes: u32,
    /// Where the ESP posts the final response, at an origin that you registered.
    pub response_url: Option<String>,
    /// Where the signer's browser comes back to, at an origin that you registered.
    pub redirect_url: Option<String>,
    /// Sign with a key of this kind that is made for the request and then destroyed. The signer needs
    /// only an eKYC account. Without it, they sign with their enrolled certificate.
    pub one_time: Option<Algorithm>,
}

/// The kind of a one-time key.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
#[non_exhaustive]
pub enum Algorithm {
    /// P-256.
    Ecdsa,
    /// RSA-2048.
    Rsa,
}

/// One thing to sign.
#[derive(Clone, Debug)]
pub struct Document {
    hash: [u8; 32],
    kind: SignatureType,
    title: String,
    url: String,
}

/// The form in which a signature comes back.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
#[non_exhaustive]
pub enum SignatureType {
    /// PKCS#1 v1.5, or DER-encoded ECDSA.
    Raw,
    /// Detached CMS with the signer's certificate.
    Pkcs7,
    /// For a PDF: with the chain and its revocation data, and a timestamp if the ESP has a TSA.
    Pkcs7Pdf,
    /// The same, for any other file.
    Pkcs7Complete,
}

impl Document {
    /// The signer sees the title, shortened to 50 characters, and a link to the URL.
    pub fn new(sha256: [u8; 32], kind: SignatureType, title: &str, url: &str) -> Self {
        let title: Vec<_> = title.trim().chars().collect();
        // The end of a long name is often what tells it from the others.
        let title = match title.len() {
            0..=MAX_TITLE_CHARACTERS => title.iter().collect(),
            length => [&title[..30], &['…'], &title[length - 19..]]
                .into_iter()
                .flatten()
                .collect(),
        };
        Self {
            hash: sha256,
            kind,
            title,
            url: url.into(),
        }
    }
}

impl Request {
    /// For any signer, with no callback and no redirect.
    pub fn new(documents: Vec<Document>) -> Self {
        Self {
            documents,
            txn: ResCode::random().to_string(),
            signer: None,
            wait_minutes: 1440,
            response_url: None,
            redirect_url: None,
            one_time: None,
        }
    }

    pub(crate) fn on_the_wire(&self, asp: &AspId) -> Result<SignRequest, Error> {
        let count = self.documents.len();
        if !(1..=MAX_DOCUMENTS).contains(&count) {
            let cause = format!("a request has one to five documents, not {count}");
            return Err(input(cause));
        }
        let url = |name: &str, text: &str| {
            web_url(text).map_err(|rule| input(format!("the {name} URL {rule}")))
        };
        let optional_url = |name, text: Option<&str>| text.map(|text| url(name, text)).transpose();
        let document = |(document, id): (&Document, u8)| {
            let signature_type = match document.kind {
                SignatureType::Raw => Wire::Raw,
                SignatureType::Pkcs7 => Wire::Pkcs7,
                SignatureType::Pkcs7Pdf => Wire::Pkcs7Pdf,
                SignatureType::Pkcs7Complete => Wire::Pkcs7Complete,
            };
            Ok(InputHash {
                id,
                hash: DocHash(document.hash),
                signature_type,
                info: document.title.clone(),
                url: Some(url("document's", &document.url)?),
            })
        };
        let signer = self.signer.as_deref().map(str::parse);
        let documents = self.documents.iter().zip(1..).map(document);
        Ok(SignRequest {
            flow: self.one_time.map_or(Flow::Remote, |_| Flow::OneTime),
            asp: asp.clone(),
            txn: self.txn.parse().map_err(input)?,
            ts: Timestamp::now(),
            signer: signer.transpose().map_err(input)?,
            wait_minutes: self.wait_minutes,
            response_url: optional_url("response", self.response_url.as_deref())?,
            redirect_url: optional_url("redirect", self.redirect_url.as_deref())?,
            prefers_rsa: self.one_time.map(|kind| kind == Algorithm::Rsa),
            documents: documents.collect::<Result<_, Error>>()?,
        })
    }
}
