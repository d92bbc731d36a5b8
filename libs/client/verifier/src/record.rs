//! An entry as an auditor reads it. Events and fields that a later release adds are let through.

use jiff::Timestamp;
use jiff::civil::Date;
use muhar_audit::export::Line;
use muhar_esign::time::in_ist;
use muhar_protocol::{CertificateId, Digest, DocHash, KeyId};
use serde::Deserialize;

#[derive(Deserialize)]
pub struct Record {
    pub log: String,
    pub seq: u64,
    pub(crate) prev: Digest,
    pub time: Timestamp,
    pub event: String,
    pub outcome: String,
    pub actor: String,
    pub account: Option<String>,
    pub key_id: Option<KeyId>,
    pub certificate_id: Option<CertificateId>,
    pub asp: Option<String>,
    pub txn: Option<String>,
    pub res_code: Option<String>,
    pub(crate) approval: Option<Digest>,
    #[serde(default)]
    pub documents: Vec<Document>,
    #[serde(default)]
    pub(crate) signatures: Vec<Digest>,
    pub(crate) failures: Option<u32>,
    pub(crate) revision: Option<u64>,
    pub reason: Option<String>,
    pub(crate) grant: Option<String>,
    pub(crate) purpose: Option<String>,
    #[serde(default)]
    pub(crate) officers: Vec<String>,
    pub(crate) issuer: Option<CertificateId>,
    pub(crate) backup: Option<Timestamp>,
}

#[derive(Debug, Deserialize)]
pub struct Document {
    pub id: u8,
    pub hash: DocHash,
    pub signature_type: String,
}

impl Line for Record {
    fn place(&self) -> (&str, u64, Digest) {
        (&self.log, self.seq, self.prev)
    }
}

impl Record {
    pub fn is(&self, event: &str, outcome: &str) -> bool {
        self.event == event && self.outcome == outcome
    }

    pub(crate) fn is_one_time(&self) -> bool {
        self.purpose.as_deref() == Some("sign-once")
    }

    pub fn time_in_ist(&self) -> String {
        in_ist(self.time).strftime("%Y-%m-%d %H:%M:%S").to_string()
    }
}

/// Days in India, both ends included.
#[derive(Clone, Copy, Default)]
pub struct Period {
    pub from: Option<Date>,
    pub to: Option<Date>,
}

impl Period {
    pub(crate) fn holds(&self, time: Timestamp) -> bool {
        let day = in_ist(time).date();
        self.from.is_none_or(|from| from <= day) && self.to.is_none_or(|to| day <= to)
    }
}
