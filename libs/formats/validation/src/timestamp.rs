//! Timestamps, for the TSA and for its client.
//!
//! The structures are declared here because `x509-tsp` cannot read a time with a fraction of a
//! second, which many TSAs send.

use anyhow::{Context, Result, bail, ensure};
use cms::content_info::ContentInfo;
use cms::signed_data::SignerInfo;
use der::asn1::{BitString, Int, ObjectIdentifier, OctetString};
use der::oid::db::{rfc5280, rfc5911, rfc5912};
use der::{Any, Decode, Encode, Sequence, Tag, Tagged};
use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::tz::Offset;
use muhar_pki::{Certificate, CmsDraft, HashAlgorithm, SignedData, random, sha256};
use x509_cert::ext::Extensions;
use x509_cert::ext::pkix::ExtendedKeyUsage;
use x509_cert::spki::AlgorithmIdentifierOwned;

use crate::signed::certificates;
use crate::{Anchors, CLOCK_TOLERANCE, Draft};

const TST_INFO: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.2.840.113549.1.9.16.1.4");
const MAX_NONCE_BYTES: usize = 128;

/// The bits of `PKIFailureInfo` (RFC 3161, 2.4.2).
#[derive(Clone, Copy)]
pub enum Refusal {
    BadAlgorithm = 0,
    BadDataFormat = 5,
    UnacceptedPolicy = 15,
    UnacceptedExtension = 16,
    SystemFailure = 25,
}

impl Refusal {
    pub fn to_der(self) -> Vec<u8> {
        let (byte, bit) = (self as usize / 8, self as u8 % 8);
        let mut bits = vec![0; byte + 1];
        bits[byte] = 0x80 >> bit;
        let status = StatusInfo {
            status: 2,
            text: None,
            failure: BitString::new(7 - bit, bits).ok(),
        };
        let response = Response {
            status,
            token: None,
        };
        response.to_der().expect("a refusal is a few fixed bytes")
    }
}

#[derive(Sequence)]
pub struct Request {
    version: u8,
    imprint: Imprint,
    policy: Option<ObjectIdentifier>,
    nonce: Option<Int>,
    #[asn1(default = "Default::default")]
    wants_certificate: bool,
    #[asn1(context_specific = "0", tag_mode = "IMPLICIT", optional = "true")]
    extensions: Option<Extensions>,
}

#[derive(Clone, Sequence)]
struct Imprint {
    algorithm: AlgorithmIdentifierOwned,
    hash: OctetString,
}

#[derive(Sequence)]
struct Response {
    status: StatusInfo,
    token: Option<ContentInfo>,
}

#[derive(Sequence)]
struct StatusInfo {
    status: u8,
    text: Option<Vec<Any>>,
    failure: Option<BitString>,
}

#[derive(Sequence)]
struct TstInfo {
    version: u8,
    policy: ObjectIdentifier,
    imprint: Imprint,
    serial: Int,
    time: Any,
    accuracy: Option<Vec<Any>>,
    #[asn1(default = "Default::default")]
    ordering: bool,
    nonce: Option<Int>,
    #[asn1(context_specific = "0", optional = "true")]
    name: Option<Any>,
    #[asn1(context_specific = "1", tag_mode = "IMPLICIT", optional = "true")]
    extensions: Option<Extensions>,
}

impl Request {
    /// Reads a request that a TSA with this policy can grant.
    pub fn read(der: &[u8], policy: ObjectIdentifier) -> Result<Self, Refusal> {
        let request = Self::from_der(der).map_err(|_| Refusal::BadDataFormat)?;
        let algorithm = &request.imprint.algorithm;
        let hash = strong_hash(algorithm.oid).ok_or(Refusal::BadAlgorithm)?;
        let nonce = request.nonce.as_ref();
        let nonce_bytes = nonce.map_or(0, |nonce| nonce.as_bytes().len());
        let is_plain = algorithm.parameters.as_ref().is_none_or(Any::is_null);
        if request.version != 1
            || !is_plain
            || nonce_bytes > MAX_NONCE_BYTES
            || request.imprint.hash.as_bytes().len() != hash.hash(b"").len()
        {
            Err(Refusal::BadDataFormat)
        } else if request.policy.is_some_and(|asked| asked != policy) {
            Err(Refusal::UnacceptedPolicy)
        } else if request.extensions.is_some() {
            Err(Refusal::UnacceptedExtension)
        } else {
            Ok(request)
        }
    }

    /// `chain` starts with the TSA's own certificate. No accuracy is claimed for the host's clock.
    pub fn grant(
        self,
        chain: &[Certificate],
        policy: ObjectIdentifier,
        now: Timestamp,
    ) -> Result<Draft> {
        let time = now.strftime("%Y%m%d%H%M%SZ").to_string();
        let info = TstInfo {
            version: 1,
            policy,
            imprint: self.imprint,
            serial: random_integer()?,
            time: Any::new(Tag::GeneralizedTime, time.into_bytes())?,
            accuracy: None,
            ordering: false,
            nonce: self.nonce,
            name: None,
            extensions: None,
        };
        let tsa = chain.first().context("no TSA")?;
        let mut token = CmsDraft::enclosing(tsa, TST_INFO, &info.to_der()?)?;
        if self.wants_certificate {
            token.add_certificates(chain)?;
        }
        Ok(Draft::new(&token.signed_attributes()?, |signature| {
            let status = StatusInfo {
                status: 0,
                text: None,
                failure: None,
            };
            let token = Some(ContentInfo::from_der(&token.finish(signature)?)?);
            Ok(Response { status, token }.to_der()?)
        }))
    }

    pub fn over(data: &[u8], policy: Option<ObjectIdentifier>) -> Result<Self> {
        let algorithm = AlgorithmIdentifierOwned {
            oid: rfc5912::ID_SHA_256,
            parameters: Some(Any::null()),
        };
        Ok(Self {
            version: 1,
            imprint: Imprint {
                algorithm,
                hash: OctetString::new(sha256(data))?,
            },
            policy,
            nonce: Some(random_integer()?),
            wants_certificate: true,
            extensions: None,
        })
    }

    /// Checks a response to this request (RFC 3161, 2.2). Gives the token and the TSA's chain.
    pub fn verify(
        &self,
        der: &[u8],
        anchors: &Anchors,
        now: Timestamp,
    ) -> Result<(ContentInfo, Vec<Certificate>)> {
        let response = Response::from_der(der).context("it is not a timestamp response")?;
        let status = response.status.status;
        let Some(token) = response.token.filter(|_| status <= 1) else {
            bail!("the TSA refused, with status {status}");
        };
        let data: SignedData = token.content.decode_as()?;
        let content = data.content.econtent.as_ref();
        let content = content.context("it has no content")?.value();
        ensure!(
            token.content_type == rfc5911::ID_SIGNED_DATA && data.content.econtent_type == TST_INFO,
            "it holds no TSTInfo"
        );
        let info = TstInfo::from_der(content)?;
        ensure!(
            info.imprint.hash == self.imprint.hash
                && info.imprint.algorithm.oid == self.imprint.algorithm.oid
                && info.nonce == self.nonce,
            "it answers another request"
        );
        ensure!(
            self.policy.is_none_or(|asked| asked == info.policy),
            "it is under another policy"
        );
        let time = read_time(&info.time).context("its time is malformed")?;
        ensure!(
            time.duration_since(now).abs() <= CLOCK_TOLERANCE,
            "its time, {time}, is over five minutes from ours"
        );

        let [signer] = data.signers.as_slice() else {
            bail!("it must have one signer");
        };
        let offered = certificates(&data.certificates);
        let tsa = offered
            .iter()
            .find(|candidate| has_signed(candidate, signer, content) == Some(true));
        let tsa = tsa.context("no certificate in it verifies its signature")?;
        ensure!(is_tsa(tsa), "its signer is not certified as a TSA");
        Ok((token, anchors.chain(tsa, &offered, now)?))
    }
}

/// RFC 3161, 2.3: that purpose alone, and critical.
pub fn is_tsa(certificate: &Certificate) -> bool {
    let only_stamps = ExtendedKeyUsage(vec![rfc5280::ID_KP_TIME_STAMPING]);
    certificate.tbs().get() == Ok(Some((true, only_stamps)))
}

fn has_signed(certificate: &Certificate, signer: &SignerInfo, content: &[u8]) -> Option<bool> {
    let hash = strong_hash(signer.digest_alg.oid)?;
    let attributes = signer.signed_attrs.as_ref()?;
    let value = |oid| {
        let found = attributes.iter().find(|attribute| attribute.oid == oid)?;
        found.values.get(0)
    };
    // Both versions are a list of lists whose first octet string is the certificate's hash.
    let named = value(rfc5911::ID_AA_SIGNING_CERTIFICATE_V_2)
        .or(value(rfc5911::ID_AA_SIGNING_CERTIFICATE))?;
    let first = |list: &Any| list.decode_as::<Vec<Any>>().ok()?.into_iter().next();
    let fields: Vec<Any> = first(&first(named)?)?.decode_as().ok()?;
    let named = fields.iter().find(|each| each.tag() == Tag::OctetString)?;
    let is_named_by = |hash: &HashAlgorithm| hash.hash(certificate.der()) == named.value();

    let digest = hash.hash(&attributes.to_der().ok()?);
    let (key, signature) = (certificate.public_key(), signer.signature.as_bytes());
    Some(
        HashAlgorithm::ALL.iter().any(is_named_by)
            && value(rfc5911::ID_CONTENT_TYPE)?.decode_as() == Ok(TST_INFO)
            && value(rfc5911::ID_MESSAGE_DIGEST)?.value() == hash.hash(content)
            && key.verify(hash, &digest, signature).is_ok(),
    )
}

fn strong_hash(oid: ObjectIdentifier) -> Option<HashAlgorithm> {
    HashAlgorithm::from_oid(oid).filter(|hash| *hash != HashAlgorithm::Sha1)
}

/// To the whole second.
fn read_time(time: &Any) -> Option<Timestamp> {
    let seconds = time.value().strip_suffix(b"Z")?.get(..14)?;
    let time = DateTime::strptime("%Y%m%d%H%M%S", seconds).ok()?;
    Offset::UTC.to_timestamp(time).ok()
}

/// Positive, with no leading zero.
fn random_integer() -> der::Result<Int> {
    Int::new(&[&[1], &random::<15>()[..]].concat())
}
