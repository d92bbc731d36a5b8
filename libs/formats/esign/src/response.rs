//! What the ESP answers (Remote 4.4).

use jiff::Timestamp;
use muhar_protocol::{ResCode, TxnId};

use crate::xml::Element;
use crate::{Fault, Node, Verified, XmlError, time};

/// An `EsignResp`.
pub struct Response {
    pub status: Status,
    pub ts: Timestamp,
    /// Absent when the request had none that is fit to repeat.
    pub txn: Option<TxnId>,
    pub res_code: ResCode,
    pub error: Option<(u16, String)>,
    /// The signer's, in DER.
    pub certificate: Option<Vec<u8>>,
    pub signatures: Vec<DocSignature>,
}

#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Status {
    Failed = 0,
    Signed = 1,
    Pending = 2,
}

pub struct DocSignature {
    pub id: u8,
    /// The signature, or an error code and its message.
    pub outcome: Result<Vec<u8>, (u16, String)>,
}

impl DocSignature {
    pub fn failed(id: u8, fault: &Fault) -> Self {
        Self {
            id,
            outcome: Err((fault.code as u16, fault.message.clone())),
        }
    }
}

impl Response {
    pub const ROOT: &str = "EsignResp";

    pub fn new(status: Status, txn: Option<TxnId>, res_code: ResCode, ts: Timestamp) -> Self {
        Self {
            status,
            ts,
            txn,
            res_code,
            error: None,
            certificate: None,
            signatures: Vec::new(),
        }
    }

    pub fn failed(fault: &Fault, txn: Option<TxnId>, res_code: ResCode, ts: Timestamp) -> Self {
        Self {
            error: Some((fault.code as u16, fault.message.clone())),
            signatures: Vec::from_iter(fault.document.map(|id| DocSignature::failed(id, fault))),
            ..Self::new(Status::Failed, txn, res_code, ts)
        }
    }

    /// `errorCode` and `errorMessage` are not in the specification, but some SDKs need them.
    pub fn to_xml(&self, error_details: bool) -> Node {
        let with_error = |node: Node, error: Option<&(u16, String)>| {
            let code = error.map(|(code, _)| code.to_string()).unwrap_or_default();
            let message = error.map_or("", |(_, message)| message);
            match (node.with("error", &code), error_details) {
                (node, true) => node.with("errorCode", code).with("errorMessage", message),
                (node, false) => node,
            }
        };
        let root = Node::new(Self::ROOT)
            .with("ver", "3.3")
            .with("status", self.status as u8)
            .with("ts", time::format(self.ts))
            .with("txn", self.txn.as_ref().map_or("", TxnId::as_str))
            .with("resCode", self.res_code);
        let certificate = self.certificate.as_ref();
        let signatures = self.signatures.iter().map(|signature| {
            let node = Node::new("DocSignature").with("id", signature.id);
            let node = node.with("sigHashAlgorithm", "SHA256");
            let value = signature.outcome.as_deref().unwrap_or_default();
            with_error(node, signature.outcome.as_ref().err()).base64(value)
        });
        let has_signatures = !self.signatures.is_empty();
        with_error(root, self.error.as_ref())
            .children(certificate.map(|der| Node::new("UserX509Certificate").base64(der)))
            .children(has_signatures.then(|| Node::new("Signatures").children(signatures)))
    }

    pub fn read(Verified(root): Verified<'_>) -> Result<Self, XmlError> {
        let malformed = |field| XmlError(format!("the response's {field} is malformed"));
        let signature = |element: Element<'_>| {
            Ok(DocSignature {
                id: element.parse(&["id"], |_| malformed("id"))?,
                outcome: match error(element)? {
                    Some(error) => Err(error),
                    None => Ok(element.base64().ok_or_else(|| malformed("DocSignature"))?),
                },
            })
        };
        let signatures = root.children_of("Signatures")?;
        Ok(Self {
            status: match root.attribute(&["status"])? {
                "0" => Status::Failed,
                "1" => Status::Signed,
                "2" => Status::Pending,
                _ => return Err(malformed("status")),
            },
            ts: time::parse(root.attribute(&["ts"])?).ok_or_else(|| malformed("ts"))?,
            txn: root.attribute(&["txn"])?.parse().ok(),
            res_code: root.parse(&["resCode"], |_| malformed("resCode"))?,
            error: error(root)?,
            certificate: root.child("UserX509Certificate")?.and_then(Element::base64),
            signatures: signatures.map(signature).collect::<Result<_, XmlError>>()?,
        })
    }
}

fn error(element: Element<'_>) -> Result<Option<(u16, String)>, XmlError> {
    if element.attribute(&["error"])?.is_empty() {
        return Ok(None);
    }
    let malformed = |_| XmlError("an error code is malformed".into());
    let code = element.parse(&["error"], malformed)?;
    Ok(Some((code, element.attribute(&["errorMessage"])?.into())))
}
