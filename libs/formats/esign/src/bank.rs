//! `BankKYC` and its answer (eSign 3.3, 4.2.2).

use jiff::Timestamp;
use muhar_protocol::ResCode;

use crate::xml::Element;
use crate::{BankDetails, KycData, Node, Verified, XmlError, time};

pub const ROOT: &str = "BankKYC";

/// The fields as the bank wrote them.
pub struct BankKyc {
    pub version: String,
    pub ts: Option<Timestamp>,
    pub details: BankDetails,
    pub data: Option<KycData>,
    /// The `format`, and the picture if it is base64.
    pub photo: Option<(String, Option<Vec<u8>>)>,
}

impl BankKyc {
    pub fn read(Verified(root): Verified<'_>) -> Result<Self, XmlError> {
        let data = |info: Element<'_>| {
            let text = |name| info.attribute(&[name]).map(String::from);
            Ok(KycData {
                name: text("name")?,
                mobile: text("mobile")?,
                email: text("email")?,
                address: text("address")?,
                state: text("stateProvince")?,
                country: text("country")?,
                postal_code: text("postalCode")?,
                date_of_birth: text("dateOfBirth")?,
                gender: text("gender")?,
                pan: text("pan")?,
                aadhaar_last_four: text("aadhaar")?,
                ..KycData::default()
            })
        };
        let photo = |photo: Element<'_>| Ok((photo.attribute(&["format"])?.into(), photo.base64()));
        Ok(Self {
            version: root.attribute(&["ver"])?.into(),
            ts: time::parse(root.attribute(&["ts"])?),
            details: BankDetails {
                txn: root.attribute(&["txn"])?.into(),
                // The table in 4.2.2.2 has a misprint, with `l` for `I`.
                ifsc: root
                    .attribute(&["bankIfscCode", "banklfscCode"])?
                    .to_ascii_uppercase(),
                name: root.attribute(&["bankName"])?.into(),
                account_number: root.attribute(&["accountNumber"])?.into(),
            },
            data: root.child("KYCInfo")?.map(data).transpose()?,
            photo: root.child("Photo")?.map(photo).transpose()?,
        })
    }
}

/// The example has `error`, and the table `errorCode` and `errorMessage`. This has all three.
pub fn response(
    txn: &str,
    res_code: ResCode,
    error: Option<(u16, &str)>,
    now: Timestamp,
) -> String {
    let (code, message) = error
        .map(|(code, message)| (code.to_string(), message))
        .unwrap_or_default();
    Node::new("BankKYCResp")
        .with("ver", "1.0")
        .with("ts", time::format(now))
        .with("txn", txn)
        .with("status", u8::from(error.is_none()))
        .with("resCode", res_code)
        .with("error", &code)
        .with("errorCode", &code)
        .with("errorMessage", message)
        .to_string()
}
