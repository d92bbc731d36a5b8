//! The ASP's side of the protocol: sign a request, post it, verify the answer.

use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use jiff::Timestamp;
use muhar_esign::{Message, Node, Response, SignRequest, Status, StatusRequest, XmlDraft};
use muhar_pki::{Certificate, PrivateKey};
use muhar_protocol::{AspId, ResCode, TxnId};

use super::SAMPLE_ASP;
use crate::http::Endpoint;

pub(super) struct Client {
    pub(super) id: AspId,
    key: PrivateKey,
    esp: Certificate,
    endpoint: Endpoint,
}

impl Client {
    pub(super) fn new(demo: &Path, url: &str) -> Result<Self> {
        Ok(Self {
            id: SAMPLE_ASP.parse()?,
            key: PrivateKey::read(&demo.join(SAMPLE_ASP).join("key.pem"))?,
            esp: Certificate::read(&demo.join("kms/esp.pem"))?,
            endpoint: Endpoint::new(&url.parse()?, Some(&demo.join("tls-ca.pem")))?,
        })
    }

    pub(super) async fn initiate(&self, request: &SignRequest) -> Result<ResCode> {
        let response = self
            .exchange("/remote/1.0/sign", request.to_xml(), &request.txn)
            .await?;
        match response.error {
            None if response.status == Status::Pending => Ok(response.res_code),
            error => bail!(
                "the ESP refused the request: {}",
                error.unwrap_or_default().1
            ),
        }
    }

    pub(super) async fn status(&self, txn: &TxnId) -> Result<Response> {
        let request = StatusRequest {
            asp: self.id.clone(),
            txn: txn.clone(),
            ts: Timestamp::now(),
        };
        self.exchange("/remote/1.0/status", request.to_xml(), txn)
            .await
    }

    /// Only the pinned ESP certificate is believed, whatever the response's `KeyInfo` holds.
    pub(super) fn verify(&self, xml: &[u8]) -> Result<Response> {
        let xml = muhar_esign::decode(xml)?;
        let message = Message::parse(&xml, Response::ROOT)?;
        let verified = message.verify(self.esp.public_key(), false);
        Ok(Response::read(
            verified.context("the response is not the ESP's")?,
        )?)
    }

    async fn exchange(&self, path: &str, request: Node, txn: &TxnId) -> Result<Response> {
        let xml = XmlDraft::sign(request, &self.key, None)?;
        let (status, body) = self
            .endpoint
            .post(path, "application/xml", xml.into())
            .await?;
        ensure!(status.is_success(), "the ESP answered {status}");
        let response = self.verify(&body)?;
        ensure!(
            response.txn.as_ref() == Some(txn),
            "the response is for another transaction"
        );
        Ok(response)
    }
}
