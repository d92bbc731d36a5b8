//! The ASP's part: requests, and the checks of their answers.

use anyhow::{Context, Result, bail, ensure};
use jiff::Timestamp;
use muhar_demo::SAMPLE_ASP;
use muhar_esign::{
    Flow, InputHash, Message, Response, SignRequest, Status, StatusRequest, XmlDraft,
};
use muhar_pki::{Certificate, HashAlgorithm, KeyAlgorithm, PublicKey};
use muhar_protocol::{DocHash, ResCode, SignatureType, TxnId};
use url::Url;

use super::driver::{CallError, Driver};

/// A request that is signed and ready to send.
pub struct Prepared {
    pub request: SignRequest,
    xml: String,
}

impl Driver {
    /// For so many random hashes, with a callback to this port of localhost.
    pub fn prepare(
        &self,
        documents: u8,
        signature_type: SignatureType,
        port: u16,
        wait_minutes: u32,
    ) -> Result<Prepared> {
        self.sign(Self::request(
            documents,
            signature_type,
            port,
            wait_minutes,
        )?)
    }

    pub(crate) fn request(
        documents: u8,
        signature_type: SignatureType,
        port: u16,
        wait_minutes: u32,
    ) -> Result<SignRequest> {
        let url: Url = format!("http://localhost:{port}/").parse()?;
        let document = |id| InputHash {
            id,
            hash: DocHash::random(),
            signature_type,
            info: format!("Document {id}"),
            url: Some(url.clone()),
        };
        Ok(SignRequest {
            flow: Default::default(),
            asp: SAMPLE_ASP.parse()?,
            txn: ResCode::random().to_string().parse()?,
            ts: Timestamp::now(),
            signer: None,
            wait_minutes,
            response_url: Some(url.clone()),
            redirect_url: None,
            prefers_rsa: None,
            documents: (1..=documents).map(document).collect(),
        })
    }

    pub fn sign(&self, request: SignRequest) -> Result<Prepared> {
        Ok(Prepared {
            xml: XmlDraft::sign(request.to_xml(), &self.asp_key, None)?,
            request,
        })
    }

    /// Gives the ESP's answer as it came.
    pub async fn send(&self, prepared: &Prepared) -> Result<Vec<u8>, CallError> {
        self.post_xml(&prepared.request.flow.route("sign"), prepared.xml.clone())
            .await
    }

    pub async fn status(&self, txn: &TxnId) -> Result<Vec<u8>> {
        let request = StatusRequest {
            asp: SAMPLE_ASP.parse()?,
            txn: txn.clone(),
            ts: Timestamp::now(),
        };
        let xml = XmlDraft::sign(request.to_xml(), &self.asp_key, None)?;
        Ok(self.post_xml("/remote/1.0/status", xml).await?)
    }

    /// Verifies the ESP's signature.
    pub fn read(&self, xml: &[u8]) -> Result<Response> {
        let xml = muhar_esign::decode(xml)?;
        let message = Message::parse(&xml, Response::ROOT)?;
        let verified = message.verify(self.esp.public_key(), false)?;
        Ok(Response::read(verified)?)
    }
}

/// The same request, as eSign 3.3 has it.
pub fn for_one_time(request: SignRequest, algorithm: KeyAlgorithm) -> SignRequest {
    SignRequest {
        flow: Flow::OneTime,
        prefers_rsa: Some(algorithm != KeyAlgorithm::P256),
        ..request
    }
}

/// The `resCode` of an answer, unchecked, for a caller who verifies it later.
pub fn res_code(xml: &[u8]) -> Option<ResCode> {
    let (_, rest) = str::from_utf8(xml).ok()?.split_once(" resCode=\"")?;
    rest.get(..32)?.parse().ok()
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
    let pairs = response.signatures.iter().zip(&request.documents);
    pairs.map(verify).collect()
}
