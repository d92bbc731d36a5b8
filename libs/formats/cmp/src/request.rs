//! A message to the CA, and the check of its answer.

use anyhow::{Context, Result, bail, ensure};
use der::asn1::{BitString, OctetString};
use der::{Any, Decode, Encode, Tag};
use jiff::Timestamp;
use muhar_pki::{Certificate, Name, random, sha256};
use x509_cert::ext::pkix::SubjectKeyIdentifier;
use x509_cert::ext::pkix::name::GeneralName;

use crate::wire::{Header, Message};
use crate::{Body, Content};

/// Where a message stands in its exchange.
#[derive(Clone)]
pub struct Transaction {
    pub id: [u8; 16],
    /// Of the CA's last message.
    their_nonce: Option<OctetString>,
}

/// A message that lacks only its sender's signature.
pub struct Request {
    message: Message,
    id: [u8; 16],
    nonce: [u8; 16],
}

pub struct Answer {
    pub content: Content,
    /// For the next message.
    pub transaction: Transaction,
}

impl Transaction {
    pub fn begin(id: [u8; 16]) -> Self {
        Self {
            id,
            their_nonce: None,
        }
    }
}

impl Request {
    /// `chain` starts with the sender's own certificate.
    pub fn new(
        transaction: &Transaction,
        body: Body,
        chain: &[Certificate],
        recipient: &Name,
        now: Timestamp,
    ) -> Result<Self> {
        let (sender, nonce) = (chain.first().context("no sender")?, random());
        let time = now.strftime("%Y%m%d%H%M%SZ").to_string();
        let header = Header {
            version: 2,
            sender: GeneralName::DirectoryName(sender.subject().clone()),
            recipient: GeneralName::DirectoryName(recipient.clone()),
            time: Some(Any::new(Tag::GeneralizedTime, time.into_bytes())?),
            algorithm: Some(sender.public_key().signature_algorithm()),
            sender_key: sender.extension().map(|SubjectKeyIdentifier(id)| id),
            recipient_key: None,
            transaction: Some(OctetString::new(transaction.id)?),
            sender_nonce: Some(OctetString::new(nonce)?),
            recipient_nonce: transaction.their_nonce.clone(),
            text: None,
            information: None,
        };
        let certificates = chain
            .iter()
            .map(|certificate| Any::from_der(certificate.der()));
        let message = Message {
            header: Any::encode_from(&header)?,
            body: body.0,
            protection: None,
            certificates: Some(certificates.collect::<Result<_, _>>()?),
        };
        Ok(Self {
            message,
            id: transaction.id,
            nonce,
        })
    }

    pub fn digest(&self) -> Result<[u8; 32]> {
        Ok(sha256(&self.message.protected().to_der()?))
    }

    pub fn finish(&mut self, signature: &[u8]) -> Result<Vec<u8>> {
        self.message.protection = Some(BitString::from_bytes(signature)?);
        Ok(self.message.to_der()?)
    }

    /// Only an answer to this very message counts, and only if one of `servers` signed it.
    pub fn read_answer(&self, der: &[u8], servers: &[Certificate]) -> Result<Answer> {
        let message = Message::from_der(der).context("the answer is not a CMP message")?;
        let header: Header = message
            .header
            .decode_as()
            .context("the answer's header is malformed")?;
        let content = Content::read(&message.body);
        let has_signed = |server: &Certificate| {
            let protection = header.algorithm.as_ref().zip(message.protection.as_ref());
            let key = server.public_key();
            protection.is_some_and(|(how, value)| {
                key.verify_signed_der(how, &message.protected(), value)
                    .is_ok()
            })
        };
        if !servers.iter().any(has_signed) {
            let unproved = "the answer is not signed with a key that the CMP server is known by";
            match content {
                Ok(Content::Refused(refusal)) => bail!("{unproved}; it claims: {refusal}"),
                _ => bail!(unproved),
            }
        }
        let is = |field: &Option<OctetString>, own: &[u8]| {
            field.as_ref().is_some_and(|it| it.as_bytes() == own)
        };
        ensure!(
            is(&header.transaction, &self.id) && is(&header.recipient_nonce, &self.nonce),
            "the answer is to another message"
        );
        Ok(Answer {
            content: content?,
            transaction: Transaction {
                id: self.id,
                their_nonce: header.sender_nonce,
            },
        })
    }
}
