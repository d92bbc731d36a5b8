//! What an ASP sends (Remote 4.2.1.1 and 4.5.1).

use jiff::{SignedDuration, Timestamp};
use muhar_pki::KeyAlgorithm;
use muhar_protocol::{AspId, DocHash, Document, MAX_DOCUMENTS, SignatureType, TxnId};
use serde::{Deserialize, Serialize};
use url::{Host, Url};

use crate::signer_id::{NO_AADHAAR, reads_as_aadhaar};
use crate::xml::Element;
use crate::{ErrorCode, Fault, Message, Node, SignerId, Verified, time};

const VERSIONS: [&str; 5] = ["1.0", "3.0", "3.1", "3.2", "3.3"];
const CLOCK_TOLERANCE: SignedDuration = SignedDuration::from_mins(30);
const DEFAULT_WAIT_MINUTES: u32 = 1440;
const MAX_WAIT_MINUTES: u32 = 7 * 1440;
const MAX_INFO_CHARACTERS: usize = 50;
const MAX_ECHO_CHARACTERS: usize = 1024;
const MAX_URL_BYTES: usize = 4096;
/// The Remote text has a misprint, with `l` for `I`, that clients may have copied.
const ASP_ID: [&str; 2] = ["aspId", "aspld"];

/// Which specification a transaction follows. The route decides it.
#[derive(Clone, Copy, Debug, Default, Deserialize, Eq, PartialEq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Flow {
    /// The Remote API: an enrolled key.
    #[default]
    Remote,
    /// eSign 3.3: a key for this transaction alone.
    OneTime,
    /// The same, asked and answered as eSign 2.1.
    Legacy,
}

impl Flow {
    /// The path of `sign`, `auth` or `status`, for an `Esign` request of [`SignRequest::to_xml`].
    pub fn route(self, step: &str) -> String {
        match self {
            Self::Remote => format!("/remote/1.0/{step}"),
            Self::OneTime | Self::Legacy => format!("/esign/3.3/{step}"),
        }
    }
}

/// An `Esign` request.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct SignRequest {
    #[serde(default)]
    pub flow: Flow,
    pub asp: AspId,
    pub txn: TxnId,
    pub ts: Timestamp,
    pub signer: Option<SignerId>,
    pub wait_minutes: u32,
    pub response_url: Option<Url>,
    pub redirect_url: Option<Url>,
    /// From `signingAlgorithm`: a preference among the signer's certificates, or a one-time key's kind.
    pub prefers_rsa: Option<bool>,
    pub documents: Vec<InputHash>,
}

#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct InputHash {
    pub id: u8,
    pub hash: DocHash,
    pub signature_type: SignatureType,
    pub info: String,
    /// eSign 2.1 has none.
    pub url: Option<Url>,
}

/// An `EsignStatus` request.
pub struct StatusRequest {
    pub asp: AspId,
    pub txn: TxnId,
    pub ts: Timestamp,
}

impl Message<'_> {
    pub fn claimed_asp(&self) -> Result<AspId, Fault> {
        let asp = self.claim(&ASP_ID)?.parse();
        asp.map_err(|rule| ErrorCode::AspId.because(format!("set aspId; {rule}")))
    }

    pub fn claimed_txn(&self) -> Option<TxnId> {
        self.claim(&["txn"]).ok()?.parse().ok()
    }

    /// The `txn` for an answer to repeat. A refusal repeats even one that is refused.
    pub fn txn_to_echo(&self) -> &str {
        let claimed = self.claim(&["txn"]).ok();
        claimed
            .filter(|txn| txn.chars().count() <= MAX_ECHO_CHARACTERS)
            .unwrap_or_default()
    }
}

impl StatusRequest {
    pub const ROOT: &str = "EsignStatus";

    pub fn to_xml(&self) -> Node {
        Node::new(Self::ROOT)
            .with("ver", "3.3")
            .with("ts", time::format(self.ts))
            .with("txn", &self.txn)
            .with("aspId", &self.asp)
    }

    /// These are also the first fields of a [`SignRequest`].
    pub fn read(Verified(root): Verified<'_>, now: Timestamp) -> Result<Self, Fault> {
        if !VERSIONS.contains(&root.attribute(&["ver"])?) {
            let versions = VERSIONS.join(", ");
            return Err(ErrorCode::Version.because(format!("ver must be one of {versions}")));
        }
        let ts = timestamp(root, now)?;
        let asp = root.parse(&ASP_ID, |rule| ErrorCode::AspId.because(rule))?;
        let txn = root.parse(&["txn"], |rule| ErrorCode::Txn.because(rule))?;
        Ok(Self { asp, txn, ts })
    }
}

impl SignRequest {
    pub const ROOT: &str = "Esign";

    pub fn read(message: Verified<'_>, now: Timestamp) -> Result<Self, Fault> {
        let StatusRequest { asp, txn, ts } = StatusRequest::read(message, now)?;
        let root = message.0;
        let optional_url = |name| match root.attribute(&[name])? {
            "" => Ok(None),
            text => web_url(text)
                .map(Some)
                .map_err(|rule| ErrorCode::Format.because(format!("{name} {rule}"))),
        };
        let algorithm = root.attribute(&["signingAlgorithm"])?.to_ascii_uppercase();
        Ok(Self {
            flow: Flow::Remote,
            asp,
            txn,
            ts,
            signer: signer(root)?,
            wait_minutes: wait_minutes(root.attribute(&["maxWaitPeriod"])?)?,
            response_url: optional_url("responseUrl")?,
            redirect_url: optional_url("redirectUrl")?,
            prefers_rsa: ["RSA", "ECDSA"]
                .contains(&algorithm.as_str())
                .then(|| algorithm == "RSA"),
            documents: documents(root)?,
        })
    }

    /// eSign 3.3, 3.3.1.
    pub fn read_one_time(message: Verified<'_>, now: Timestamp) -> Result<Self, Fault> {
        if !VERSIONS[1..].contains(&message.0.attribute(&["ver"])?) {
            return Err(ErrorCode::Version.because("ver must be from 3.0 to 3.3 on this route"));
        }
        let request = Self {
            flow: Flow::OneTime,
            ..Self::read(message, now)?
        };
        match request.prefers_rsa {
            Some(_) => Ok(request),
            None => Err(ErrorCode::Format.because("signingAlgorithm must be ECDSA or RSA")),
        }
    }

    /// What a key made for this request would be.
    pub fn one_time_algorithm(&self) -> Option<KeyAlgorithm> {
        let algorithm = if self.prefers_rsa == Some(true) {
            KeyAlgorithm::Rsa2048
        } else {
            KeyAlgorithm::P256
        };
        (self.flow != Flow::Remote).then_some(algorithm)
    }

    pub fn to_xml(&self) -> Node {
        let or_empty = |url: &Option<Url>| url.as_ref().map(Url::to_string).unwrap_or_default();
        let documents = self.documents.iter().map(|document| {
            Node::new("InputHash")
                .with("id", document.id)
                .with("hashAlgorithm", "SHA256")
                .with("docInfo", &document.info)
                .with("docUrl", or_empty(&document.url))
                .with("responseSigType", document.signature_type)
                .text(document.hash)
        });
        let version = match self.flow {
            Flow::Remote => "1.0",
            Flow::OneTime | Flow::Legacy => "3.3",
        };
        let signer = self.signer.as_ref().map(SignerId::to_string);
        let mut root = Node::new(Self::ROOT)
            .with("ver", version)
            .with("signerid", signer.unwrap_or_default())
            .with("ts", time::format(self.ts))
            .with("txn", &self.txn)
            .with("maxWaitPeriod", self.wait_minutes)
            .with("aspId", &self.asp)
            .with("responseUrl", or_empty(&self.response_url))
            .with("redirectUrl", or_empty(&self.redirect_url));
        if let Some(rsa) = self.prefers_rsa {
            root = root.with("signingAlgorithm", if rsa { "RSA" } else { "ECDSA" });
        }
        root.child(Node::new("Docs").children(documents))
    }
}

impl InputHash {
    /// The part that the signer's approval covers.
    pub fn document(&self) -> Document {
        Document {
            id: self.id,
            hash: self.hash,
            signature_type: self.signature_type,
        }
    }

    fn read(element: Element<'_>, id: u8) -> Result<Self, Fault> {
        let info = description(element)?;
        let signature_type = element.attribute(&["responseSigType"])?.parse();
        let url = web_url(element.attribute(&["docUrl"])?);
        let url = url.map_err(|rule| ErrorCode::DocumentUrl.because(format!("docUrl {rule}")));
        let hash = element.text().parse();
        Ok(Self {
            id,
            hash: hash.map_err(|rule| ErrorCode::Hash.because(rule))?,
            signature_type: signature_type
                .map_err(|rule| ErrorCode::SignatureType.because(rule))?,
            info,
            url: Some(url?),
        })
    }
}

/// A URL that is safe to link or post to. The error completes a sentence about the field.
pub fn web_url(text: &str) -> Result<Url, &'static str> {
    match Url::parse(text) {
        _ if text.len() > MAX_URL_BYTES => Err("is longer than 4096 bytes"),
        Ok(url) if !url.username().is_empty() || url.password().is_some() => {
            Err("must not hold a user name or password")
        }
        Ok(url) if ["http", "https"].contains(&url.scheme()) => Ok(url),
        _ => Err("must be an absolute http or https URL"),
    }
}

pub fn is_loopback(url: &Url) -> bool {
    match url.host() {
        Some(Host::Ipv4(address)) => address.is_loopback(),
        Some(Host::Ipv6(address)) => address.is_loopback(),
        host => host == Some(Host::Domain("localhost")),
    }
}

pub(crate) fn timestamp(root: Element<'_>, now: Timestamp) -> Result<Timestamp, Fault> {
    let ours = time::format(now);
    let ts = time::parse(root.attribute(&["ts"])?);
    let ts =
        ts.ok_or_else(|| ErrorCode::Timestamp.because(format!("ts must be like {ours}, in IST")))?;
    if ts.duration_since(now).abs() > CLOCK_TOLERANCE {
        let theirs = time::format(ts);
        return Err(ErrorCode::Timestamp.because(format!(
            "ts is {theirs} IST and our clock reads {ours} IST; they may differ by 30 minutes, and a ts with no zone is read as IST"
        )));
    }
    Ok(ts)
}

/// An `InputHash`'s `docInfo`, once its `hashAlgorithm` has passed.
pub(crate) fn description(element: Element<'_>) -> Result<String, Fault> {
    let algorithm = element.attribute(&["hashAlgorithm"])?.to_ascii_uppercase();
    if !["SHA256", "SHA-256"].contains(&algorithm.as_str()) {
        return Err(ErrorCode::HashAlgorithm.because("hashAlgorithm must be SHA256"));
    }
    let info = element.attribute(&["docInfo"])?;
    match info.chars().count() {
        1..=MAX_INFO_CHARACTERS => Ok(info.into()),
        _ => Err(ErrorCode::DocumentInfo.because("docInfo must have 1 to 50 characters")),
    }
}

/// A request is stored as it was signed, so this looks even at the attributes that a version ignores.
pub(crate) fn refuse_aadhaar(root: Element<'_>) -> Result<(), Fault> {
    for name in ["ekycId", "signerid", "username", "uid"] {
        if reads_as_aadhaar(root.attribute(&[name])?) {
            return Err(ErrorCode::SignerId.because(format!("{name}: {NO_AADHAAR}")));
        }
    }
    Ok(())
}

fn signer(root: Element<'_>) -> Result<Option<SignerId>, Fault> {
    refuse_aadhaar(root)?;
    let read = |name| match root.attribute(&[name])? {
        "" => Ok(None),
        text => text
            .parse()
            .map(Some)
            .map_err(|rule| ErrorCode::SignerId.because(rule)),
    };
    match (read("signerid")?, read("username")?) {
        (Some(one), Some(other)) if one != other => {
            Err(ErrorCode::Format.because("signerid and username name different signers"))
        }
        (one, other) => Ok(one.or(other)),
    }
}

fn wait_minutes(text: &str) -> Result<u32, Fault> {
    match text.parse() {
        _ if text.is_empty() => Ok(DEFAULT_WAIT_MINUTES),
        Ok(minutes @ 1..=MAX_WAIT_MINUTES) => Ok(minutes),
        _ => Err(ErrorCode::WaitPeriod.because(format!(
            "maxWaitPeriod must be whole minutes, from 1 to {MAX_WAIT_MINUTES}"
        ))),
    }
}

fn documents(root: Element<'_>) -> Result<Vec<InputHash>, Fault> {
    let elements: Vec<_> = root.children_of("Docs")?.collect();
    if elements.iter().any(|element| element.name() != "InputHash") {
        return Err(ErrorCode::Format.because("Docs may hold only InputHash elements"));
    }
    match elements.len() {
        0 => return Err(ErrorCode::NoDocument.because("put at least one InputHash in Docs")),
        1..=MAX_DOCUMENTS => {}
        count => {
            return Err(ErrorCode::TooManyDocuments.because(format!("send at most 5, not {count}")));
        }
    }
    let read = |(element, id): (Element<'_>, u8)| {
        if element.attribute(&["id"])?.parse() != Ok(id) {
            return Err(
                ErrorCode::Format.because("the InputHash ids must be 1, 2, 3 and so on, in order")
            );
        }
        InputHash::read(element, id).map_err(|fault| Fault {
            document: (fault.code != ErrorCode::Format).then_some(id),
            ..fault
        })
    };
    elements.into_iter().zip(1..).map(read).collect()
}
