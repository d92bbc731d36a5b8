//! The KYC service's signed statement of who an account holder is (eSign 3.3, 4.4).

use jiff::Timestamp;
use muhar_pki::PublicKey;
use muhar_protocol::{GrantId, Username};
use serde::{Deserialize, Serialize};

use crate::{Message, Node, XmlError, time};

const ROOT: &str = "eKycResp";

macro_rules! kyc_data {
    ($($field:ident: $attribute:literal,)*) => {
        /// The `kycData` element. An optional field that is absent is empty.
        #[derive(Clone, Default, Deserialize, Serialize)]
        #[serde(default)]
        pub struct KycData {
            $(pub $field: String,)*
        }

        impl KycData {
            fn to_xml(&self) -> Node {
                Node::new("kycData")$(.with($attribute, &self.$field))*
            }

            fn read(element: crate::xml::Element<'_>) -> Result<Self, XmlError> {
                Ok(Self { $($field: element.attribute(&[$attribute])?.into(),)* })
            }
        }
    };
}

kyc_data! {
    name: "name",
    mobile: "mobile",
    email: "email",
    address: "address",
    state: "stateProvince",
    country: "country",
    postal_code: "postalCode",
    pan: "PAN",
    date_of_birth: "DOB",
    gender: "Gender",
    aadhaar_last_four: "Aadhaar",
    kyc_type: "eKYCtype",
}

/// A successful `eKycResp`.
pub struct KycResponse {
    pub username: Username,
    pub ts: Timestamp,
    pub txn: String,
    /// The `respCode`, which ties this to the grant of the same authentication.
    pub grant: GrantId,
    pub data: KycData,
}

impl KycResponse {
    pub fn to_xml(&self) -> Node {
        Node::new(ROOT)
            .with("ver", "3.3")
            .with("status", 1)
            .with("signerid", &self.username)
            .with("ts", time::format(self.ts))
            .with("txn", &self.txn)
            .with("error", "")
            .with("respCode", self.grant)
            .child(self.data.to_xml())
    }

    pub fn verify(xml: &str, kyc_key: &PublicKey) -> Result<Self, XmlError> {
        let message = Message::parse(xml, ROOT)?;
        let root = message
            .verify(kyc_key, false)
            .map_err(|error| XmlError(error.to_string()))?
            .0;
        let malformed = |field| XmlError(format!("its {field} is missing or malformed"));
        if root.attribute(&["status"])? != "1" {
            return Err(XmlError("it does not report a success".into()));
        }
        Ok(Self {
            username: root
                .attribute(&["signerid"])?
                .parse()
                .map_err(|_| malformed("signerid"))?,
            ts: time::parse(root.attribute(&["ts"])?).ok_or_else(|| malformed("ts"))?,
            txn: root.attribute(&["txn"])?.into(),
            grant: root
                .attribute(&["respCode"])?
                .parse()
                .map_err(|_| malformed("respCode"))?,
            data: KycData::read(root.child("kycData")?.ok_or_else(|| malformed("kycData"))?)?,
        })
    }
}
