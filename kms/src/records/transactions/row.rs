//! One transaction, as it was last read.

use jiff::Timestamp;
use jiff::civil::Date;
use muhar_audit::{Entry, Event};
use muhar_database::{Error, Row};
use muhar_esign::redirect::TxnRef;
use muhar_esign::{
    Dialect, DocSignature, ErrorCode, Fault, Flow, InputHash, Response, SignRequest,
};
use muhar_protocol::ResCode;
use serde::{Deserialize, Serialize};

/// Failed authentications that end a transaction with 114.
const MAX_FAILURES: i64 = 5;

pub(crate) struct Transaction {
    pub(crate) res_code: ResCode,
    pub(crate) request: SignRequest,
    /// Of one that came as eSign 2.1.
    pub(crate) dialect: Option<Dialect>,
    /// As the ASP signed it.
    pub(crate) request_xml: String,
    /// The Indian day on which its `txn` is used.
    pub(super) day: Date,
    pub(crate) expires: Timestamp,
    pub(crate) failures: i64,
    pub(crate) end: Option<End>,
}

/// The `request` column.
#[derive(Deserialize, Serialize)]
pub(super) struct Asked {
    #[serde(flatten)]
    request: SignRequest,
    #[serde(skip_serializing_if = "Option::is_none")]
    dialect: Option<Dialect>,
}

pub(crate) struct End {
    /// The root's error code, or 0 for a success.
    pub(crate) error: i64,
    /// The signed XML, which never changes.
    pub(crate) response: String,
}

impl Asked {
    pub(super) fn json(request: &SignRequest, dialect: Option<Dialect>) -> String {
        let request = request.clone();
        serde_json::to_string(&Self { request, dialect }).expect("a request is plain data")
    }
}

impl Transaction {
    /// From `transactions`.
    pub(super) fn read(row: &Row) -> Result<Self, Error> {
        let [asked, xml, response] =
            ["request", "request_xml", "response"].map(|name| row.get(name));
        Self::read_with(row, [asked?, xml?, response?])
    }

    pub(super) fn read_with(
        row: &Row,
        [asked, request_xml, response]: [String; 3],
    ) -> Result<Self, Error> {
        let error = row.get("error")?;
        let Asked { request, dialect } =
            serde_json::from_str(&asked).map_err(|_| Error::malformed("request"))?;
        Ok(Self {
            res_code: row.parse("res_code")?,
            dialect: (request.flow == Flow::Legacy).then(|| dialect.unwrap_or_default()),
            request,
            request_xml,
            day: row.parse("day")?,
            expires: row.time("expires")?,
            failures: row.get("failures")?,
            end: (row.get::<i64>("ended")? != 0).then_some(End { error, response }),
        })
    }

    pub(super) fn asked(&self) -> String {
        Asked::json(&self.request, self.dialect)
    }

    pub(crate) fn is_overdue(&self, now: Timestamp) -> bool {
        self.end.is_none() && now >= self.expires
    }

    pub(crate) fn reference(&self) -> TxnRef {
        TxnRef {
            txn: self.request.txn.clone(),
            res_code: self.res_code,
        }
    }

    pub(crate) fn entry(&self, event: Event, actor: &str) -> Entry {
        entry(event, actor, &self.request, self.res_code)
    }

    pub(crate) fn attempts_left(&self) -> i64 {
        MAX_FAILURES - self.failures
    }

    /// A failure of the whole. Unless the signer declined them, the documents carry 299.
    pub(crate) fn failure(&self, whole: &Fault, each: Option<Fault>) -> Response {
        let each = &each.unwrap_or_else(|| {
            ErrorCode::DocumentOther
                .because(format!("the transaction ended with {}", whole.code as u16))
        });
        let txn = Some(self.request.txn.clone());
        let failed = |document: &InputHash| DocSignature::failed(document.id, each);
        Response {
            signatures: self.request.documents.iter().map(failed).collect(),
            ..Response::failed(whole, txn, self.res_code, Timestamp::now())
        }
    }
}

pub(super) fn entry(event: Event, actor: &str, request: &SignRequest, res_code: ResCode) -> Entry {
    Entry::new(event, actor, Timestamp::now())
        .asp(request.asp.clone())
        .txn(request.txn.clone())
        .res_code(res_code)
}
