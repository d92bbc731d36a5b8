//! Reads and checks a CMS signature as other programs write it: in BER too, and with any common hash.
//!
//! Every part stays the bytes that it came as, so that what is verified is what was signed.

use asn1_rs::{Any, FromBer};
use der::asn1::ObjectIdentifier;
use der::oid::db::{rfc5911, rfc5912};
use der::{Decode, Encode};
use x509_cert::ext::pkix::SubjectKeyIdentifier;

use crate::{Certificate, Error, HashAlgorithm};

const SEQUENCE: u8 = 0x30;
const SET: u8 = 0x31;
const OCTETS: u8 = 0x04;
/// `[0]` and `[1]`.
const FIELD: [u8; 2] = [0xa0, 0xa1];

/// One signer's. Nothing in it is checked until [`verify`](Self::verify).
pub struct AnyCms {
    pub hash: HashAlgorithm,
    /// Those whose keys Muhar can use.
    pub certificates: Vec<Certificate>,
    pub crls: Vec<Vec<u8>>,
    pub content_type: ObjectIdentifier,
    /// None if it is detached.
    pub content: Option<Vec<u8>>,
    pub value: Vec<u8>,
    signer_id: Vec<u8>,
    algorithm: Vec<u8>,
    signed: Option<Vec<u8>>,
    unsigned: Option<Vec<u8>>,
}

/// Why a signature is not known to be intact.
#[derive(Clone, Copy, Debug, Eq, PartialEq, thiserror::Error)]
pub enum Unproven {
    #[error("{0}")]
    Broken(&'static str),
    /// It may be sound.
    #[error("{0}")]
    Unchecked(&'static str),
}

const MALFORMED: Unproven =
    Unproven::Broken("it is not a well-formed CMS signature with one signer");

impl AnyCms {
    /// Whatever follows it is ignored: a PDF pads it with zeros.
    pub fn read(ber: &[u8]) -> Result<Self, Unproven> {
        Self::parse(ber).ok_or(MALFORMED)?
    }

    /// The certificate that it names as its signer's.
    pub fn signer(&self) -> Option<&Certificate> {
        let id = Part::read(&self.signer_id)?;
        let by_name = id.parts();
        self.certificates
            .iter()
            .find(|each| match by_name.as_deref() {
                Some([issuer, serial]) => {
                    each.tbs()
                        .issuer
                        .to_der()
                        .is_ok_and(|own| own == issuer.whole)
                        && each.serial() == serial.inside
                }
                _ => each
                    .extension()
                    .is_some_and(|SubjectKeyIdentifier(own)| own.as_bytes() == id.inside),
            })
    }

    /// `digest` is the content's, by [`hash`](Self::hash). Gives the signer, whom nothing here vouches for.
    pub fn verify(&self, digest: &[u8]) -> Result<&Certificate, Unproven> {
        let inside = |oid| Some(Part::read(self.signed_attribute(oid)?)?.inside);
        let mut signed = digest.to_vec();
        if let Some(attributes) = &self.signed {
            if inside(rfc5911::ID_MESSAGE_DIGEST).ok_or(MALFORMED)? != digest {
                return Err(Unproven::Broken("the bytes that it covers have changed"));
            }
            if inside(rfc5911::ID_CONTENT_TYPE) != Some(self.content_type.as_bytes()) {
                return Err(MALFORMED);
            }
            signed = self.hash.hash_parts(&[&[SET], &attributes[1..]]);
        }
        let signer = self.signer().ok_or(Unproven::Unchecked(
            "its signer's certificate is missing, or has a key other than RSA of 2048 bits or more, P-256, P-384 or P-521",
        ))?;
        if self.names(signer) == Some(false) {
            return Err(Unproven::Broken("it was made for another certificate"));
        }
        match self
            .verify_value(signer, &signed)
            .unwrap_or(Err(Error::UnsupportedAlgorithm))
        {
            Ok(()) => Ok(signer),
            Err(Error::BadSignature) => Err(Unproven::Broken(
                "it does not verify under its signer's key",
            )),
            Err(_) => Err(Unproven::Unchecked(
                "Muhar does not verify its signature algorithm",
            )),
        }
    }

    /// Whether its signed attributes name this certificate by its hash. None if they name none (RFC 5035).
    pub fn names(&self, certificate: &Certificate) -> Option<bool> {
        let named = self
            .signed_attribute(rfc5911::ID_AA_SIGNING_CERTIFICATE_V_2)
            .or(self.signed_attribute(rfc5911::ID_AA_SIGNING_CERTIFICATE))?;
        // Both versions are a list of lists whose first octet string is the hash.
        let fields = || Part::read(named)?.first()?.first()?.parts();
        let hash = fields().and_then(|all| all.into_iter().find(|each| each.tag == OCTETS));
        let is_by = |algorithm: &HashAlgorithm| {
            hash.is_some_and(|hash| algorithm.hash(certificate.der()) == hash.inside)
        };
        Some(HashAlgorithm::ALL.iter().any(is_by))
    }

    /// Its encoded value, if there is exactly one.
    pub fn signed_attribute(&self, oid: ObjectIdentifier) -> Option<&[u8]> {
        only_value(self.signed.as_ref()?, oid)
    }

    pub fn unsigned_attribute(&self, oid: ObjectIdentifier) -> Option<&[u8]> {
        only_value(self.unsigned.as_ref()?, oid)
    }

    /// None for an algorithm that is not known.
    fn verify_value(&self, signer: &Certificate, digest: &[u8]) -> Option<Result<(), Error>> {
        let (key, algorithm) = (signer.public_key(), Part::read(&self.algorithm)?.parts()?);
        let oid = algorithm.first()?.oid()?;
        if oid != rfc5912::ID_RSASSA_PSS {
            let family = if key.is_rsa() {
                "1.2.840.113549.1.1."
            } else {
                "1.2.840.10045."
            };
            return oid
                .to_string()
                .starts_with(family)
                .then(|| key.verify(self.hash, digest, &self.value));
        }
        // Only the usual parameters: one hash throughout, and a salt as long as it (RFC 4055, 3.1).
        let [hash, mask, salt, ..] = algorithm.get(1)?.parts()?[..] else {
            return None;
        };
        let is_own = |algorithm: Part<'_>| {
            Some(HashAlgorithm::from_oid(algorithm.first()?.oid()?)? == self.hash)
        };
        let is_usual = is_own(hash.first()?)?
            && is_own(*mask.first()?.parts()?.get(1)?)?
            && salt.first()?.inside == [digest.len() as u8];
        is_usual.then(|| key.verify_pss(self.hash, digest, &self.value))
    }

    /// RFC 5652, 5.1 to 5.3.
    fn parse(ber: &[u8]) -> Option<Result<Self, Unproven>> {
        let [kind, data] = Part::read(ber)?.parts()?[..] else {
            return None;
        };
        let data = data
            .first()?
            .parts()
            .filter(|_| kind.oid() == Some(rfc5911::ID_SIGNED_DATA))?;
        let [_, _, content, ref bags @ .., signers] = data[..] else {
            return None;
        };
        let [signer] = signers.parts()?[..] else {
            return None;
        };
        let mut fields = signer.parts()?.into_iter().skip(1).peekable();
        let (signer_id, hash) = (fields.next()?, fields.next()?.first()?.oid()?);
        let signed = fields.next_if(|field| field.tag == FIELD[0]);
        let (algorithm, value, unsigned) = (fields.next()?, fields.next()?, fields.next());
        let Some(hash) = HashAlgorithm::from_oid(hash) else {
            return Some(Err(Unproven::Unchecked(
                "its hash is not SHA-1, SHA-256, SHA-384 or SHA-512",
            )));
        };
        let bag = |tag| {
            let items = bags
                .iter()
                .find(|bag| bag.tag == tag)
                .and_then(|bag| bag.parts());
            items
                .into_iter()
                .flatten()
                .filter(|item| item.tag == SEQUENCE)
                .map(|item| item.whole)
        };
        let content = content.parts()?;
        Some(Ok(Self {
            hash,
            certificates: bag(FIELD[0])
                .filter_map(|der| Certificate::from_der(der).ok())
                .collect(),
            crls: bag(FIELD[1]).map(Vec::from).collect(),
            content_type: content.first()?.oid()?,
            content: match content.get(1) {
                Some(wrapped) => Some(wrapped.first()?.octets()?),
                None => None,
            },
            value: value.octets()?,
            signer_id: signer_id.whole.into(),
            algorithm: algorithm.whole.into(),
            signed: signed.map(|all| all.whole.into()),
            unsigned: unsigned.map(|all| all.whole.into()),
        }))
    }
}

fn only_value(attributes: &[u8], oid: ObjectIdentifier) -> Option<&[u8]> {
    let mut values = Vec::new();
    for attribute in Part::read(attributes)?.parts()? {
        if let [kind, set] = attribute.parts()?[..]
            && kind.oid() == Some(oid)
        {
            values.extend(set.parts()?);
        }
    }
    <[Part<'_>; 1]>::try_from(values)
        .ok()
        .map(|[only]| only.whole)
}

/// One value of BER.
#[derive(Clone, Copy)]
struct Part<'a> {
    tag: u8,
    whole: &'a [u8],
    inside: &'a [u8],
}

impl<'a> Part<'a> {
    /// The one that the bytes start with.
    fn read(ber: &'a [u8]) -> Option<Self> {
        let (rest, any) = Any::from_ber(ber).ok()?;
        Some(Self {
            tag: *ber.first()?,
            whole: &ber[..ber.len() - rest.len()],
            inside: any.data,
        })
    }

    /// None unless it is constructed.
    fn parts(self) -> Option<Vec<Self>> {
        let (mut rest, mut all) = (
            Some(self.inside).filter(|_| self.tag & 0x20 != 0)?,
            Vec::new(),
        );
        while !rest.is_empty() {
            let part = Self::read(rest)?;
            rest = &rest[part.whole.len()..];
            all.push(part);
        }
        Some(all)
    }

    fn first(self) -> Option<Self> {
        Self::read(self.inside)
    }

    fn oid(self) -> Option<ObjectIdentifier> {
        ObjectIdentifier::from_der(self.whole).ok()
    }

    /// A string may come in pieces.
    fn octets(self) -> Option<Vec<u8>> {
        match self.tag {
            OCTETS => Some(self.inside.into()),
            _ => Some(
                self.parts()?
                    .iter()
                    .flat_map(|piece| piece.inside)
                    .copied()
                    .collect(),
            ),
        }
    }
}
