//! Timestamps, for the TSA and for its client.
//!
//! The structures are declared here because `x509-tsp` cannot read a time with a fraction of a
//! second, which many TSAs send.

use anyhow::{Context, Result, bail, ensure};
use cms::content_info::ContentInfo;
use der::asn1::{BitString, Int, ObjectIdentifier, OctetString};
use der::oid::db::{rfc5280, rfc5912};
use der::{Any, Decode, Encode, Sequence, Tag};
use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::tz::Offset;
use muhar_pki::{AnyCms, Certificate, CmsDraft, HashAlgorithm, Unproven, random, sha256};
use x509_cert::ext::Extensions;
use x509_cert::ext::pkix::ExtendedKeyUsage;
use x509_cert::spki::AlgorithmIdentifierOwned;

use crate::{Anchors, CLOCK_TOLERANCE, Draft};

/// The unsigned attribute that holds a token over a signature's value (RFC 3161, appendix A).
pub const SIGNATURE_TIMESTAMP: ObjectIdentifier =
    ObjectIdentifier::new_unwrap("1.2.840.113549.1.9.16.2.14");
const WEAK: Unproven =
    Unproven::Unchecked("it is a timestamp whose hash is not SHA-256, SHA-384 or SHA-512");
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
        Self::over_hash(sha256(data), policy)
    }

    /// Of SHA-256.
    pub fn over_hash(hash: [u8; 32], policy: Option<ObjectIdentifier>) -> Result<Self> {
        let algorithm = AlgorithmIdentifierOwned {
            oid: rfc5912::ID_SHA_256,
            parameters: Some(Any::null()),
        };
        Ok(Self {
            version: 1,
            imprint: Imprint {
                algorithm,
                hash: OctetString::new(hash)?,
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
        let cms = AnyCms::read(&token.to_der()?)?;
        let read = Token::of(&cms)?;
        let (info, time) = (&read.info, read.time);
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
        ensure!(
            time.duration_since(now).abs() <= CLOCK_TOLERANCE,
            "its time, {time}, is over five minutes from ours"
        );

        let tsa = read.signer().ok();
        let tsa = tsa.context("no certificate in it verifies its signature")?;
        ensure!(is_tsa(tsa), "its signer is not certified as a TSA");
        Ok((token, anchors.chain(tsa, &cms.certificates, now)?))
    }
}

/// A timestamp whose time is only a claim, until it is verified and its signer is found to be a TSA.
pub struct Token<'a> {
    pub time: Timestamp,
    info: TstInfo,
    cms: &'a AnyCms,
}

impl<'a> Token<'a> {
    pub fn of(cms: &'a AnyCms) -> Result<Self, Unproven> {
        let content = cms
            .content
            .as_ref()
            .filter(|_| cms.content_type == TST_INFO);
        let info = content.and_then(|content| TstInfo::from_der(content).ok());
        let info = info.ok_or(Unproven::Broken("it holds no TSTInfo"))?;
        let time = read_time(&info.time).ok_or(Unproven::Broken("its time is malformed"))?;
        Ok(Self { time, info, cms })
    }

    /// That it is over these bytes, end to end. Gives its signer.
    pub fn verify(&self, data: &[&[u8]]) -> Result<&'a Certificate, Unproven> {
        let hash = strong_hash(self.info.imprint.algorithm.oid).ok_or(WEAK)?;
        match hash.hash_parts(data) == self.info.imprint.hash.as_bytes() {
            true => self.signer(),
            false => Err(Unproven::Broken("the bytes that it covers have changed")),
        }
    }

    fn signer(&self) -> Result<&'a Certificate, Unproven> {
        let cms = Some(self.cms)
            .filter(|cms| cms.hash != HashAlgorithm::Sha1)
            .ok_or(WEAK)?;
        let signer = cms.verify(&cms.hash.hash(cms.content.as_deref().unwrap_or_default()))?;
        let unnamed = Unproven::Broken("it does not name its TSA's certificate");
        cms.names(signer).and(Some(signer)).ok_or(unnamed)
    }
}

/// RFC 3161, 2.3: that purpose alone, and critical.
pub fn is_tsa(certificate: &Certificate) -> bool {
    let only_stamps = ExtendedKeyUsage(vec![rfc5280::ID_KP_TIME_STAMPING]);
    certificate.tbs().get() == Ok(Some((true, only_stamps)))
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
