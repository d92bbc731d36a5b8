//! An ASP and its signers in one process, against a demo. The benchmark and the fault tests use it.

mod account;

use std::path::Path;
use std::sync::{Mutex, PoisonError};
use std::time::Duration;

pub use account::Account;
use anyhow::{Context, Result, bail, ensure};
use jiff::Timestamp;
use muhar_esign::redirect::TxnRef;
use muhar_esign::{InputHash, Message, Response, SignRequest, Status, StatusRequest, XmlDraft};
use muhar_pki::{Certificate, HashAlgorithm, KeyAlgorithm, PrivateKey, PublicKey};
use muhar_protocol::api::{Challenge, Operation};
use muhar_protocol::{
    BindingSecret, CertificateId, Credential, DocHash, Envelope, Intent, KeyId, KycLogin, NewPin,
    Pin, PinProof, Purpose, ResCode, Sender, SignatureType, TxnId, Username,
};
use muhar_signer_api::{
    AcceptCertificate, ApproveOnce, ApproveSigning, BeginEnrolment, BeginLogin, BeginSigning,
    Context as Occasion, Problem, ProblemKind, RequestCertificate,
};
use reqwest::header::CONTENT_TYPE;
use url::Url;

/// The demo's ASP whose key is P-256, and whose origins are on localhost.
const ASP: &str = "sample-site";

pub struct Driver {
    url: Url,
    http: reqwest::Client,
    asp_key: PrivateKey,
    esp: Certificate,
    /// Signers' ECDH, done ahead.
    senders: Mutex<Vec<Sender<PinProof>>>,
}

/// A key that an account has enrolled.
#[derive(Clone)]
pub struct Key {
    pub username: Username,
    pub key_id: KeyId,
    pub certificate_id: CertificateId,
    pub certificate: Certificate,
}

/// A request that is signed and ready to send.
pub struct Prepared {
    pub request: SignRequest,
    xml: String,
}

/// Why a call did not succeed.
#[derive(Debug)]
pub enum Setback {
    /// It may or may not have been carried out, and may be tried again.
    Unavailable(String),
    Refused(Problem),
}

impl std::fmt::Display for Setback {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Unavailable(cause) => f.write_str(cause),
            Self::Refused(problem) => f.write_str(&problem.message),
        }
    }
}

impl std::error::Error for Setback {}

impl Driver {
    pub fn new(demo: &Path, url: &str) -> Result<Self> {
        let ca =
            reqwest::Certificate::from_der(Certificate::read(&demo.join("tls-ca.pem"))?.der())?;
        let http = reqwest::Client::builder()
            .no_proxy()
            .tls_certs_only([ca])
            .timeout(Duration::from_secs(60));
        Ok(Self {
            url: url.parse()?,
            http: http.pool_idle_timeout(Duration::from_secs(20)).build()?,
            asp_key: PrivateKey::read(&demo.join(ASP).join("key.pem"))?,
            esp: Certificate::read(&demo.join("kms/esp.pem"))?,
            senders: Mutex::default(),
        })
    }

    /// Does ahead the public-key work of so many signers, for the key in this challenge.
    pub fn stock_up(&self, count: usize, challenge: &Challenge) -> Result<()> {
        let (key, mut senders) = (
            challenge.encryption_key.unverified().context("no key")?,
            self.senders.lock().unwrap_or_else(PoisonError::into_inner),
        );
        while senders.len() < count {
            senders.push(Sender::new(&key)?);
        }
        Ok(())
    }

    pub fn seal_proof(&self, proof: &PinProof, challenge: &Challenge) -> Result<Envelope> {
        let sender = self
            .senders
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .pop();
        sender.map_or_else(
            || seal(proof, challenge),
            |sender| Ok(sender.seal(proof, &challenge.nonce)),
        )
    }

    /// For so many random hashes, with a callback to this port of localhost.
    pub fn prepare(
        &self,
        documents: u8,
        signature_type: SignatureType,
        port: u16,
        wait_minutes: u32,
    ) -> Result<Prepared> {
        let url: Url = format!("http://localhost:{port}/").parse()?;
        let document = |id| InputHash {
            id,
            hash: DocHash::random(),
            signature_type,
            info: format!("Document {id}"),
            url: Some(url.clone()),
        };
        let request = SignRequest {
            flow: Default::default(),
            asp: ASP.parse()?,
            txn: ResCode::random().to_string().parse()?,
            ts: Timestamp::now(),
            signer: None,
            wait_minutes,
            response_url: Some(url.clone()),
            redirect_url: None,
            prefers_rsa: None,
            documents: (1..=documents).map(document).collect(),
        };
        self.sign(request)
    }

    pub fn sign(&self, request: SignRequest) -> Result<Prepared> {
        Ok(Prepared {
            xml: XmlDraft::sign(request.to_xml(), &self.asp_key, None)?,
            request,
        })
    }

    /// Gives the ESP's answer as it came.
    pub async fn send(&self, prepared: &Prepared) -> Result<Vec<u8>, Setback> {
        self.post_xml(&prepared.request.flow.route("sign"), prepared.xml.clone())
            .await
    }

    pub async fn status(&self, txn: &TxnId) -> Result<Vec<u8>> {
        let request = StatusRequest {
            asp: ASP.parse()?,
            txn: txn.clone(),
            ts: Timestamp::now(),
        };
        Ok(self
            .post_xml(
                "/remote/1.0/status",
                XmlDraft::sign(request.to_xml(), &self.asp_key, None)?,
            )
            .await?)
    }

    /// Verifies the ESP's signature.
    pub fn read(&self, xml: &[u8]) -> Result<Response> {
        let xml = muhar_esign::decode(xml)?;
        let message = Message::parse(&xml, Response::ROOT)?;
        Ok(Response::read(
            message.verify(self.esp.public_key(), false)?,
        )?)
    }

    pub async fn enrol(
        &self,
        account: &Account,
        algorithm: KeyAlgorithm,
        pin: &Pin,
    ) -> Result<Key> {
        let (username, secret) = (account.username.clone(), BindingSecret::random());
        let begun = self
            .call(BeginEnrolment {
                context: Occasion::Portal,
                username: username.clone(),
            })
            .await?;
        let login = log_in(account, Purpose::Enrol, &secret, &begun.kyc)?;
        let request = RequestCertificate {
            context: Occasion::Portal,
            ceremony: begun.ceremony,
            username: username.clone(),
            login,
            algorithm,
        };
        let offer = self.call(request).await?;
        let (certificate_id, key_id) = (
            CertificateId::of(&offer.certificate),
            offer
                .attestation
                .unverified()
                .context("no attestation")?
                .key_id,
        );
        let chosen = NewPin {
            username: username.clone(),
            secret,
            certificate_id,
            pin: pin.clone(),
        };
        let challenge = Challenge {
            username: username.clone(),
            nonce: offer.nonce,
            encryption_key: offer.encryption_key,
        };
        self.call(AcceptCertificate {
            certificate_id,
            pin: seal(&chosen, &challenge)?,
        })
        .await?;
        Ok(Key {
            username,
            key_id,
            certificate_id,
            certificate: Certificate::from_der(&offer.certificate)?,
        })
    }

    /// What the signing page does when its button is pressed.
    pub async fn approve(
        &self,
        account: &Account,
        request: &SignRequest,
        res_code: ResCode,
        pin: &Pin,
    ) -> Result<()> {
        let (txnref, username) = (
            TxnRef {
                txn: request.txn.clone(),
                res_code,
            }
            .to_string(),
            account.username.clone(),
        );
        let (secret, documents) = (
            BindingSecret::random(),
            request
                .documents
                .iter()
                .map(|document| document.id)
                .collect(),
        );
        let intent = |certificate_id| Intent {
            username: account.username.clone(),
            certificate_id,
            asp: request.asp.clone(),
            txn: request.txn.clone(),
            res_code,
            documents: request.documents.iter().map(InputHash::document).collect(),
        };
        if let Some(algorithm) = request.one_time_algorithm() {
            let begun = self
                .call(BeginLogin {
                    username: username.clone(),
                })
                .await?;
            let login = KycLogin {
                intent: Some(intent(CertificateId::one_time(algorithm)).digest()),
                ..login(account, Purpose::SignOnce, &secret, &begun.kyc)?
            };
            let approve = ApproveOnce {
                txnref,
                ceremony: begun.ceremony,
                username,
                documents,
                login: seal(&login, &begun.kyc)?,
            };
            return Ok(self.call(approve).await.map(drop)?);
        }
        let begun = self
            .call(BeginSigning {
                txnref: txnref.clone(),
                username: username.clone(),
            })
            .await?;
        let intent = intent(begun.certificate_id);
        let approve = ApproveSigning {
            txnref,
            ceremony: begun.ceremony,
            username,
            documents,
            login: begun
                .kyc
                .map(|kyc| log_in(account, Purpose::Sign, &secret, &kyc))
                .transpose()?,
            proof: self.seal_proof(
                &PinProof::new(pin, &begun.key_id, &begun.sam.nonce, &intent, secret),
                &begun.sam,
            )?,
        };
        Ok(self.call(approve).await.map(drop)?)
    }

    pub async fn call<O: Operation>(&self, request: O) -> Result<O::Reply, Setback> {
        let unreadable = |error: serde_json::Error| Setback::Unavailable(error.to_string());
        match self
            .post(
                O::PATH,
                "application/json",
                serde_json::to_vec(&request).map_err(unreadable)?,
            )
            .await?
        {
            (200, body) => serde_json::from_slice(&body).map_err(unreadable),
            (_, body) => Err(
                match serde_json::from_slice::<Problem>(&body).map_err(unreadable)? {
                    problem if problem.kind == ProblemKind::Unavailable => {
                        Setback::Unavailable(problem.message)
                    }
                    problem => Setback::Refused(problem),
                },
            ),
        }
    }

    async fn post_xml(&self, path: &str, xml: String) -> Result<Vec<u8>, Setback> {
        match self.post(path, "application/xml", xml.into()).await? {
            (200, body) => Ok(body),
            (status, _) => Err(Setback::Unavailable(format!("HTTP {status}"))),
        }
    }

    async fn post(
        &self,
        path: &str,
        kind: &'static str,
        body: Vec<u8>,
    ) -> Result<(u16, Vec<u8>), Setback> {
        let mut url = self.url.clone();
        url.set_path(path);
        let exchange = async {
            let response = self
                .http
                .post(url)
                .header(CONTENT_TYPE, kind)
                .body(body)
                .send()
                .await?;
            reqwest::Result::Ok((response.status().as_u16(), response.bytes().await?.into()))
        };
        exchange
            .await
            .map_err(|error| Setback::Unavailable(format!("{:#}", anyhow::Error::from(error))))
    }
}

/// The `resCode` of an answer, unchecked, for a caller who verifies it later.
pub fn res_code(xml: &[u8]) -> Option<ResCode> {
    str::from_utf8(xml)
        .ok()?
        .split_once(" resCode=\"")?
        .1
        .get(..32)?
        .parse()
        .ok()
}

/// Checks each signature of a final response against its document and the signer's key. Gives the values.
pub fn verify_signatures(
    response: &Response,
    request: &SignRequest,
    signer: &PublicKey,
) -> Result<Vec<Vec<u8>>> {
    ensure!(
        response.status == Status::Signed && response.txn.as_ref() == Some(&request.txn),
        "it is not signed: {:?}",
        response.error
    );
    ensure!(
        response.signatures.len() == request.documents.len(),
        "a signature is missing"
    );
    let certificate =
        Certificate::from_der(response.certificate.as_ref().context("no certificate")?)?;
    let verify = |(signature, document): (&muhar_esign::DocSignature, &InputHash)| {
        let Ok(bytes) = &signature.outcome else {
            bail!("document {} was not signed", document.id);
        };
        let (digest, value) = match document.signature_type {
            SignatureType::Raw => (document.hash.0, bytes.clone()),
            _ => muhar_pki::SignedData::signed_parts(bytes, &certificate, &document.hash.0)
                .context("the CMS is not for this document")?,
        };
        signer.verify(HashAlgorithm::Sha256, &digest, &value)?;
        Ok(value)
    };
    response
        .signatures
        .iter()
        .zip(&request.documents)
        .map(verify)
        .collect()
}

/// The keys are taken on trust: this client measures a demo, and guards no real PIN.
fn seal(credential: &impl Credential, challenge: &Challenge) -> Result<Envelope> {
    Ok(Envelope::seal(
        credential,
        &challenge.encryption_key.unverified().context("no key")?,
        &challenge.nonce,
    )?)
}

pub fn log_in(
    account: &Account,
    purpose: Purpose,
    secret: &BindingSecret,
    challenge: &Challenge,
) -> Result<Envelope> {
    seal(&login(account, purpose, secret, challenge)?, challenge)
}

fn login(
    account: &Account,
    purpose: Purpose,
    secret: &BindingSecret,
    challenge: &Challenge,
) -> Result<KycLogin> {
    let pin = (purpose != Purpose::Sign).then_some(&account.kyc_pin);
    Ok(KycLogin::new(
        account.username.clone(),
        purpose,
        secret.clone(),
        pin,
        account.next_code()?,
        &challenge.nonce,
    ))
}
