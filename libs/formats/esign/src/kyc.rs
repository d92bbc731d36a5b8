//! The elements that say who an account holder is (eSign 3.3, 4.4.4).

use serde::{Deserialize, Serialize};

use crate::xml::Element;
use crate::{Node, XmlError};

macro_rules! element {
    ($(#[$doc:meta])* $name:ident $tag:literal { $($field:ident: $attribute:literal,)* } $($extra:ident: $type:ty,)*) => {
        $(#[$doc])*
        #[derive(Clone, Default, Deserialize, PartialEq, Serialize)]
        #[serde(default)]
        pub struct $name {
            $(pub $field: String,)*
            $(#[serde(skip_serializing_if = "Option::is_none")] pub $extra: Option<$type>,)*
        }

        impl $name {
            pub(crate) fn to_xml(&self) -> Node {
                Node::new($tag)$(.with($attribute, &self.$field))*
            }

            /// The specification spells these elements in more than one letter case.
            pub(crate) fn read(root: Element<'_>) -> Result<Option<Self>, XmlError> {
                let read = |element: Element<'_>| Ok(Self {
                    $($field: element.attribute(&[$attribute])?.into(),)*
                    $($extra: <$type>::read(root)?,)*
                });
                root.children().find(|child| child.name().eq_ignore_ascii_case($tag)).map(read).transpose()
            }
        }
    };
}

element! {
    /// An optional field that is absent is empty.
    KycData "kycData" {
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
    organisation: Organisation,
    bank: BankDetails,
}

element! {
    Organisation "OrganisationDetails" {
        txn: "txn",
        name: "OrgName",
        unit: "Orgunit",
        id: "KycOrgId",
        signatory_name: "orgSigName",
        signatory_certificate: "orgSigCertId",
    }
}

element! {
    BankDetails "Bankdetails" {
        txn: "txn",
        ifsc: "bankIfscCode",
        name: "bankName",
        account_number: "accountNumber",
    }
}
