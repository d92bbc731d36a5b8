//! The four ways in which eSign 2.1 is spoken. Each provider's clients read only its own.

use jiff::Timestamp;
use muhar_protocol::{MAX_DOCUMENTS, ResCode};
use serde::{Deserialize, Serialize};

use crate::intake::field_with_xml;
use crate::{Fault, Node, Response, SignRequest, Verified, legacy, redirect, time};

#[derive(Clone, Copy, Debug, Default, Deserialize, Eq, PartialEq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Dialect {
    /// RISL's guide: a browser's form with `msg`.
    #[default]
    Guide,
    /// RISL's clients: a browser's form with `esignData`.
    Risl,
    /// A browser's form with `eSignRequest`.
    Cdac,
    /// The ASP's server posts the XML alone, and sends the browser with a `txnref`.
    Emudhra,
}

impl Dialect {
    /// How the request came decides. A browser that was sent here cannot use an acknowledgement.
    pub fn of(content_type: &[u8], body: &[u8], is_navigation: bool) -> Self {
        match field_with_xml(content_type, body) {
            Some((None, _)) if !is_navigation => Self::Emudhra,
            Some((Some("esignData"), _)) => Self::Risl,
            Some((Some("eSignRequest"), _)) => Self::Cdac,
            _ => Self::Guide,
        }
    }

    pub fn read(self, message: Verified<'_>, now: Timestamp) -> Result<SignRequest, Fault> {
        match self {
            Self::Emudhra => legacy::read_up_to(MAX_DOCUMENTS, message, now),
            _ => legacy::read(message, now),
        }
    }

    pub fn response(self, response: &Response) -> Node {
        let node = legacy::response(response);
        match self {
            Self::Guide | Self::Risl => node,
            Self::Cdac => node.with("ts", time::format_with_milliseconds(response.ts)),
            // Its SDK takes any message for a failure, even `NA`, and silently drops the signature.
            Self::Emudhra => {
                let error = response.error.as_ref();
                let (code, message) = error
                    .map(|(ours, message)| (legacy::code(*ours), message.as_str()))
                    .unwrap_or_default();
                node.with("errCode", &code)
                    .with("errMsg", message)
                    .with("errorCode", code)
                    .with("errorMessage", message)
            }
        }
    }

    /// The form in which the browser takes a signed response to `responseUrl`.
    pub fn fields(self, xml: &str, txn: &str, res_code: ResCode) -> Vec<(&'static str, String)> {
        let own = match self {
            Self::Guide => vec![],
            Self::Risl => vec![("esignData", xml.into())],
            Self::Cdac => vec![("eSignResponse", xml.into()), ("espTxnID", txn.into())],
            Self::Emudhra => vec![
                ("txnref", redirect::joined(txn, &res_code)),
                ("XML", xml.into()),
            ],
        };
        own.into_iter().chain([("msg", xml.into())]).collect()
    }
}
