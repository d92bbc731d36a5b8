//! The eSign XML messages, their signatures, and the values that redirects carry.

pub mod aadhaar;
pub mod access;
pub mod bank;
mod dialect;
mod examine;
mod fault;
mod form;
mod intake;
mod key_registration;
mod kyc;
mod kyc_response;
pub mod legacy;
mod origin;
pub mod redirect;
mod request;
mod response;
mod sign;
mod signer_id;
#[cfg(test)]
mod tests;
pub mod time;
mod verify;
mod writer;
mod xml;

pub use dialect::Dialect;
pub use examine::{Findings, MAX_BODY_BYTES, examine};
pub use fault::{ErrorCode, Fault};
pub use form::Form;
pub use intake::xml_in_body;
pub use key_registration::KeyRegistration;
pub use kyc::{BankDetails, KycData, Organisation};
pub use kyc_response::KycResponse;
pub use origin::Origin;
pub use request::{Flow, InputHash, SignRequest, StatusRequest, is_loopback, web_url};
pub use response::{DocSignature, Response, Status};
pub use sign::XmlDraft;
pub use signer_id::SignerId;
pub use verify::{SignatureError, Verified};
pub use writer::Node;
pub use xml::{Message, XmlError, decode};

const DSIG: &str = "http://www.w3.org/2000/09/xmldsig#";
const ENVELOPED: &str = "http://www.w3.org/2000/09/xmldsig#enveloped-signature";
const SHA256: &str = "http://www.w3.org/2001/04/xmlenc#sha256";
const RSA_SHA256: &str = "http://www.w3.org/2001/04/xmldsig-more#rsa-sha256";
const ECDSA_SHA256: &str = "http://www.w3.org/2001/04/xmldsig-more#ecdsa-sha256";
