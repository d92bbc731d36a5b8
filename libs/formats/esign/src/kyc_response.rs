//! The KYC service's signed statement of who an account holder is (eSign 3.3, 4.4.4).

use jiff::Timestamp;
use muhar_pki::PublicKey;
use muhar_protocol::{GrantId, Username};

use crate::access::{Answer, Outcome};
use crate::{KycData, Node, XmlError};

/// A successful `eKycResp`, as it goes to the CA.
pub struct KycResponse {
    pub username: Username,
    pub ts: Timestamp,
    pub txn: String,
    /// The `respCode`, which ties this to the grant of the same authentication.
    pub grant: GrantId,
    pub data: KycData,
}

impl KycResponse {
    /// It passes through the KMS, so it leaves out the photograph and the bank account.
    pub fn to_xml(&self) -> Node {
        let data = Box::new(KycData {
            bank: None,
            ..self.data.clone()
        });
        let answer = Answer {
            signer: self.username.to_string(),
            ts: self.ts,
            txn: self.txn.clone(),
            code: self.grant.to_string(),
            outcome: Outcome::Authenticated { data, photo: None },
        };
        answer.to_xml()
    }

    pub fn verify(xml: &str, kyc_key: &PublicKey) -> Result<Self, XmlError> {
        let answer = Answer::verify(xml, kyc_key)?;
        let malformed = |field| XmlError(format!("its {field} is missing or malformed"));
        let Outcome::Authenticated { data, .. } = answer.outcome else {
            return Err(XmlError("it does not report a success".into()));
        };
        Ok(Self {
            username: answer.signer.parse().map_err(|_| malformed("signerid"))?,
            ts: answer.ts,
            txn: answer.txn,
            grant: answer.code.parse().map_err(|_| malformed("respCode"))?,
            data: *data,
        })
    }
}
