//! What requests and answers share (RFC 4210, 5.1).

use der::asn1::{BitString, OctetString};
use der::{Any, Encode, Sequence, Tag, TagNumber};
use x509_cert::ext::pkix::name::GeneralName;
use x509_cert::spki::AlgorithmIdentifierOwned;

/// The header and the body stay bytes, so that what is verified is what was signed.
#[derive(Sequence)]
pub(crate) struct Message {
    pub(crate) header: Any,
    pub(crate) body: Any,
    #[asn1(context_specific = "0", optional = "true")]
    pub(crate) protection: Option<BitString>,
    #[asn1(context_specific = "1", optional = "true")]
    pub(crate) certificates: Option<Vec<Any>>,
}

#[derive(Sequence)]
pub(crate) struct Header {
    pub(crate) version: u8,
    pub(crate) sender: GeneralName,
    pub(crate) recipient: GeneralName,
    /// Not parsed, since a server may give a fraction of a second.
    #[asn1(context_specific = "0", optional = "true")]
    pub(crate) time: Option<Any>,
    #[asn1(context_specific = "1", optional = "true")]
    pub(crate) algorithm: Option<AlgorithmIdentifierOwned>,
    #[asn1(context_specific = "2", optional = "true")]
    pub(crate) sender_key: Option<OctetString>,
    #[asn1(context_specific = "3", optional = "true")]
    pub(crate) recipient_key: Option<OctetString>,
    #[asn1(context_specific = "4", optional = "true")]
    pub(crate) transaction: Option<OctetString>,
    #[asn1(context_specific = "5", optional = "true")]
    pub(crate) sender_nonce: Option<OctetString>,
    #[asn1(context_specific = "6", optional = "true")]
    pub(crate) recipient_nonce: Option<OctetString>,
    #[asn1(context_specific = "7", optional = "true")]
    pub(crate) text: Option<Any>,
    #[asn1(context_specific = "8", optional = "true")]
    pub(crate) information: Option<Any>,
}

#[derive(Sequence)]
pub(crate) struct StatusInfo {
    pub(crate) status: u8,
    pub(crate) text: Option<Vec<Any>>,
    pub(crate) failures: Option<BitString>,
}

pub(crate) const ACCEPTED: u8 = 0;
pub(crate) const GRANTED_WITH_CHANGES: u8 = 1;
pub(crate) const REJECTION: u8 = 2;
pub(crate) const WAITING: u8 = 3;

impl Message {
    /// `ProtectedPart`.
    pub(crate) fn protected(&self) -> [Any; 2] {
        [self.header.clone(), self.body.clone()]
    }
}

/// A value under an explicit tag.
pub(crate) fn tagged(number: u8, value: &impl Encode) -> der::Result<Any> {
    Any::new(context(number), value.to_der()?)
}

pub(crate) const fn context(number: u8) -> Tag {
    Tag::ContextSpecific {
        constructed: true,
        number: TagNumber::new(number),
    }
}
