//! An ASP that shares no signing code with Muhar: xmlsec1 signs its requests and verifies every
//! response, and openssl verifies the signatures.

use std::sync::atomic::{AtomicU16, Ordering};
use std::sync::{Arc, Mutex};

use axum::http::{HeaderMap, StatusCode};
use base64::prelude::{BASE64_STANDARD, Engine};
use jiff::SignedDuration;
use muhar_esign::{Message, Response, Status};
use muhar_pki::{Certificate, sha256};
use muhar_protocol::ResCode;

use super::{Demo, RUNTIME, assert_holds, eventually};

pub(crate) const SIGNATURE: &str = r#"<Signature xmlns="http://www.w3.org/2000/09/xmldsig#"><SignedInfo><CanonicalizationMethod Algorithm="http://www.w3.org/TR/2001/REC-xml-c14n-20010315"/><SignatureMethod Algorithm="http://www.w3.org/2001/04/xmldsig-more#rsa-sha256"/><Reference URI=""><Transforms><Transform Algorithm="http://www.w3.org/2000/09/xmldsig#enveloped-signature"/></Transforms><DigestMethod Algorithm="http://www.w3.org/2001/04/xmlenc#sha256"/><DigestValue/></Reference></SignedInfo><SignatureValue/></Signature>"#;

/// A document's content, and the `responseSigType` wanted for it.
pub(crate) type Doc = (&'static str, &'static str);
pub(crate) const LEASE: Doc = ("A lease.", "PKCS7");
pub(crate) const ALL_KINDS: [Doc; 4] = [
    ("A hash.", "raw"),
    LEASE,
    ("A PDF.", "PKCS7pdf"),
    ("A deed.", "PKCS7complete"),
];

pub(crate) struct Asp<'a> {
    demo: &'a Demo,
    pub(crate) http: reqwest::Client,
    pub(crate) origin: String,
    pub(crate) inbox: Arc<Inbox>,
    /// For an ASP that asks for one-time signatures: their `signingAlgorithm`.
    pub(crate) one_time: Option<&'static str>,
}

/// The callback endpoint.
pub(crate) struct Inbox {
    /// What it answers.
    pub(crate) status: AtomicU16,
    /// Each post, with the status that it got.
    pub(crate) posts: Mutex<Vec<(u16, String)>>,
}

pub(crate) struct Txn {
    pub(crate) id: String,
    pub(crate) res_code: ResCode,
    pub(crate) txnref: String,
}

/// A response that xmlsec1 has verified.
pub(crate) struct Answer {
    pub(crate) xml: String,
    pub(crate) fields: Response,
}

impl Answer {
    pub(crate) fn error(&self) -> Option<u16> {
        self.fields.error.as_ref().map(|(code, _)| *code)
    }

    pub(crate) fn document_errors(&self) -> Vec<Option<u16>> {
        let outcomes = self
            .fields
            .signatures
            .iter()
            .map(|signature| signature.outcome.as_ref());
        outcomes
            .map(|outcome| outcome.err().map(|(code, _)| *code))
            .collect()
    }

    pub(crate) fn signature(&self, index: usize) -> &[u8] {
        self.fields.signatures[index].outcome.as_ref().unwrap()
    }

    pub(crate) fn certificate(&self) -> Certificate {
        Certificate::from_der(self.fields.certificate.as_ref().unwrap()).unwrap()
    }

    #[track_caller]
    pub(crate) fn assert_refused(&self, code: u16, advice: &str) {
        assert_eq!(
            (self.fields.status, self.error()),
            (Status::Failed, Some(code)),
            "{:?}",
            self.fields.error
        );
        assert_holds(&self.fields.error.as_ref().unwrap().1, advice);
    }
}

pub(crate) fn base64(bytes: impl AsRef<[u8]>) -> String {
    BASE64_STANDARD.encode(bytes)
}

pub(crate) fn url_encoded(text: &str) -> String {
    percent_encoding::utf8_percent_encode(text, percent_encoding::NON_ALPHANUMERIC).to_string()
}

pub(crate) fn hash(content: &str) -> String {
    hex::encode(sha256(content.as_bytes()))
}

/// The clock in India, some minutes from now.
pub(crate) fn ist(minutes: i64) -> String {
    let time = super::clock::now() + SignedDuration::from_mins(330 + minutes);
    time.strftime("%Y-%m-%dT%H:%M:%S").to_string()
}

/// Sets the first attribute of this name.
#[track_caller]
pub(crate) fn with(xml: &str, name: &str, value: &str) -> String {
    let (before, rest) = xml.split_once(&format!(" {name}=\"")).unwrap();
    format!(
        "{before} {name}=\"{value}\"{}",
        rest.split_once('"').unwrap().1
    )
}

impl<'a> Asp<'a> {
    pub(crate) fn new(demo: &'a Demo) -> Self {
        let inbox = Arc::new(Inbox {
            status: 200.into(),
            posts: Mutex::default(),
        });
        let shared = inbox.clone();
        let receive = move |headers: HeaderMap, body: String| async move {
            assert_eq!(headers["content-type"], "application/xml");
            let status = shared.status.load(Ordering::SeqCst);
            shared.posts.lock().unwrap().push((status, body));
            (
                StatusCode::from_u16(status).unwrap(),
                [("location", "/elsewhere")],
            )
        };
        let origin =
            super::responder::serve(axum::Router::new().fallback(axum::routing::post(receive)));

        let ca = reqwest::Certificate::from_pem(demo.read("tls-ca.pem").as_bytes()).unwrap();
        let http = reqwest::Client::builder()
            .tls_certs_only([ca])
            .no_proxy()
            .pool_max_idle_per_host(0);
        Self {
            demo,
            http: http.build().unwrap(),
            origin,
            inbox,
            one_time: None,
        }
    }

    /// A request with a new `txn`, ready for xmlsec1.
    pub(crate) fn template(&self, documents: &[Doc]) -> String {
        let (origin, ts, txn) = (&self.origin, ist(0), ResCode::random());
        let hashes = documents.iter().zip(1..).map(|((content, kind), id)| {
            let hash = hash(content);
            format!(r#"<InputHash id="{id}" hashAlgorithm="SHA256" docInfo="Document {id}" docUrl="{origin}/{id}" responseSigType="{kind}">{hash}</InputHash>"#)
        });
        let hashes: String = hashes.collect();
        let kind = self.one_time.map_or(r#"ver="1.0""#.into(), |algorithm| {
            format!(r#"ver="3.3" signingAlgorithm="{algorithm}""#)
        });
        format!(
            r#"<?xml version="1.0" encoding="UTF-8"?><Esign {kind} signerid="" ts="{ts}" txn="{txn}" maxWaitPeriod="60" aspId="demo-asp" responseUrl="{origin}/callback" redirectUrl="{origin}/back"><Docs>{hashes}</Docs>{SIGNATURE}</Esign>"#
        )
    }

    pub(crate) fn status_template(&self, txn: &str) -> String {
        format!(
            r#"<EsignStatus ver="3.3" ts="{}" txn="{txn}" aspId="demo-asp">{SIGNATURE}</EsignStatus>"#,
            ist(0)
        )
    }

    #[track_caller]
    pub(crate) fn signed(&self, template: &str) -> String {
        self.signed_by("asp/key.pem", template)
    }

    #[track_caller]
    pub(crate) fn signed_by(&self, key: &str, template: &str) -> String {
        let file = self.demo.file(template);
        self.demo
            .run(&format!(
                "xmlsec1 --sign --privkey-pem {key} --id-attr:Id Docs {file}"
            ))
            .ok()
    }

    /// Gives the status, the headers and the body.
    pub(crate) fn fetch(&self, request: reqwest::RequestBuilder) -> (u16, HeaderMap, String) {
        RUNTIME.block_on(async {
            let response = request.send().await.unwrap();
            (
                response.status().as_u16(),
                response.headers().clone(),
                response.text().await.unwrap(),
            )
        })
    }

    pub(crate) fn request(
        &self,
        path: &str,
        content_type: &str,
        body: impl Into<Vec<u8>>,
    ) -> reqwest::RequestBuilder {
        let post = self.http.post(format!("{}{path}", self.demo.url));
        post.header("content-type", content_type).body(body.into())
    }

    #[track_caller]
    pub(crate) fn post_as(
        &self,
        route: &str,
        content_type: &str,
        body: impl Into<Vec<u8>>,
    ) -> Answer {
        let base = if self.one_time.is_some() {
            "/esign/3.3"
        } else {
            "/remote/1.0"
        };
        let (status, _, xml) =
            self.fetch(self.request(&format!("{base}/{route}"), content_type, body));
        assert_eq!(status, 200, "{xml}");
        self.verified(xml)
    }

    #[track_caller]
    pub(crate) fn post(&self, route: &str, body: impl Into<Vec<u8>>) -> Answer {
        self.post_as(route, "application/xml", body)
    }

    #[track_caller]
    pub(crate) fn verified(&self, xml: String) -> Answer {
        let file = self.demo.file(&xml);
        self.demo
            .run(&format!(
                "xmlsec1 --verify --trusted-pem kms/esp.pem {file}"
            ))
            .ok();
        let esp = Certificate::read(&self.demo.path("kms/esp.pem")).unwrap();
        let message = Message::parse(&xml, Response::ROOT).unwrap();
        let fields = Response::read(message.verify(esp.public_key(), false).unwrap()).unwrap();
        Answer { xml, fields }
    }

    #[track_caller]
    pub(crate) fn begin(&self, documents: &[Doc]) -> Txn {
        self.begin_with(&self.template(documents))
    }

    #[track_caller]
    pub(crate) fn begin_with(&self, template: &str) -> Txn {
        Txn::from(self.post("sign", self.signed(template)))
    }

    #[track_caller]
    pub(crate) fn status(&self, txn: &Txn) -> Answer {
        self.post("status", self.signed(&self.status_template(&txn.id)))
    }

    /// The page that the signer is sent to.
    pub(crate) fn page(&self, txn: &Txn) -> String {
        let form = format!("txnref={}", url_encoded(&txn.txnref));
        self.fetch(self.request(
            "/remote/1.0/auth",
            "application/x-www-form-urlencoded",
            form,
        ))
        .2
    }

    /// Waits for a callback that the endpoint accepted.
    #[track_caller]
    pub(crate) fn callback(&self, txn: &Txn) -> Answer {
        self.verified(eventually("the callback", || {
            let is_it = |(status, body): &&(u16, String)| {
                *status == 200 && body.contains(&txn.res_code.to_string())
            };
            self.inbox
                .posts
                .lock()
                .unwrap()
                .iter()
                .find(is_it)
                .map(|(_, body)| body.clone())
        }))
    }

    /// Each signature verifies with its own document, and not with another.
    #[track_caller]
    pub(crate) fn assert_signed(&self, answer: &Answer, documents: &[Doc]) {
        assert_eq!(
            (answer.fields.status, answer.error()),
            (Status::Signed, None)
        );
        assert_eq!(answer.document_errors(), vec![None; documents.len()]);
        for (index, document) in documents.iter().enumerate() {
            assert!(self.verifies(answer, index, *document), "{document:?}");
            assert!(!self.verifies(answer, index, ("A forgery.", document.1)));
        }
    }

    pub(crate) fn verifies(&self, answer: &Answer, index: usize, (content, kind): Doc) -> bool {
        let demo = self.demo;
        let (content, signature) = (demo.file(content), demo.file(answer.signature(index)));
        let certificate = demo.file(answer.certificate().to_pem());
        demo.run(&format!(
            "openssl verify -x509_strict -CAfile ca-chain.pem {certificate}"
        ))
        .ok();
        let line = if kind == "raw" {
            let key = demo.file(
                demo.run(&format!("openssl x509 -pubkey -noout -in {certificate}"))
                    .ok(),
            );
            format!("openssl dgst -sha256 -verify {key} -signature {signature} {content}")
        } else {
            format!(
                "openssl cms -verify -cades -binary -inform DER -in {signature} -content {content} -CAfile ca-chain.pem"
            )
        };
        demo.run(&line).succeeded
    }
}

impl From<Answer> for Txn {
    #[track_caller]
    fn from(Answer { fields, .. }: Answer) -> Self {
        assert_eq!((fields.status, &fields.error), (Status::Pending, &None));
        let (id, res_code) = (fields.txn.unwrap().to_string(), fields.res_code);
        Self {
            txnref: base64(format!("{id}|{res_code}")),
            id,
            res_code,
        }
    }
}
