//! `eKycReq`, `SecondFactorRequest` and `eKycResp` (eSign 3.3, 4.4), for both ends.

use jiff::Timestamp;
use muhar_pki::PublicKey;
use muhar_protocol::{CONSENT, PinHash, TxnId};
use strum::{EnumString, IntoStaticStr};
use zeroize::Zeroizing;

use crate::request::timestamp;
use crate::xml::Element;
use crate::{
    BankDetails, KycData, Message, Node, Organisation, SignerId, Verified, XmlError, decode, time,
};

const FIRST: &str = "eKycReq";
const SECOND: &str = "SecondFactorRequest";
const ANSWER: &str = "eKycResp";

/// An `authenticationType`.
#[derive(Clone, Copy, EnumString, Eq, IntoStaticStr, PartialEq)]
#[strum(serialize_all = "UPPERCASE", ascii_case_insensitive)]
pub enum Method {
    #[strum(serialize = "SMSOTP")]
    Sms,
    Totp,
    #[strum(serialize = "MAT")]
    Token,
    Fido,
    #[strum(serialize = "PUBSIGN")]
    Key,
}

/// With both factors it is a composite `eKycReq`. With one, it is a step of the independent manner.
pub struct Request {
    pub signer: SignerId,
    pub ts: Timestamp,
    pub txn: TxnId,
    /// Already hashed with the `txn`.
    pub pin_hash: Option<PinHash>,
    pub second: Option<(Method, Zeroizing<String>)>,
}

pub struct Answer {
    pub signer: String,
    pub ts: Timestamp,
    pub txn: String,
    /// The `respCode`.
    pub code: String,
    pub outcome: Outcome,
}

pub enum Outcome {
    Failed(String),
    Authenticated {
        data: Box<KycData>,
        photo: Option<Vec<u8>>,
    },
    /// The PIN is right, and the second factor is awaited.
    Pending,
}

impl Request {
    pub fn parse(xml: &str) -> Result<Message<'_>, XmlError> {
        Message::parse(xml, FIRST).or_else(|error| Message::parse(xml, SECOND).map_err(|_| error))
    }

    pub fn read(Verified(root): Verified<'_>, now: Timestamp) -> Result<Self, XmlError> {
        let mut request = Self::read_one(root, now)?;
        let inner = root.child("SecondFactor")?;
        let Some(inner) = inner.filter(|inner| !inner.text().is_empty()) else {
            return Ok(request);
        };
        // The outer signature covers it.
        let bytes = inner.base64().map(Zeroizing::new);
        let bytes = bytes.ok_or_else(|| fault("SecondFactor must be base64"))?;
        let xml = Zeroizing::new(decode(&bytes)?);
        let inner = Self::read_one(Message::parse(&xml, SECOND)?.root(), now)?;
        if (&inner.signer, &inner.txn) != (&request.signer, &request.txn)
            || request.second.is_some()
        {
            return Err(fault(
                "SecondFactor must be in an eKycReq with the same signerid and txn",
            ));
        }
        request.second = inner.second;
        Ok(request)
    }

    fn read_one(root: Element<'_>, now: Timestamp) -> Result<Self, XmlError> {
        let name = root.name();
        let is_first = name == FIRST;
        let version = if is_first { "3.3" } else { "1.0" };
        if root.attribute(&["ver"])? != version {
            return Err(XmlError(format!("the ver of {name} must be {version}")));
        }
        let pin_hash = || root.parse(&["pinhash"], |_| fault("pinhash must have 64 hex digits"));
        Ok(Self {
            signer: root.parse(&["signerid"], |rule| XmlError(format!("signerid: {rule}")))?,
            ts: timestamp(root, now).map_err(|fault| XmlError(fault.message))?,
            txn: root.parse(&["txn"], |rule| XmlError(format!("txn: {rule}")))?,
            pin_hash: is_first.then(pin_hash).transpose()?,
            second: (!is_first).then(|| second_factor(root)).transpose()?,
        })
    }

    /// `esp` ends the `signerid`.
    pub fn to_xml(&self, esp: &str) -> Node {
        let signer = self.signer.to_string();
        let signer = match signer.strip_suffix(".esp") {
            Some(start) => format!("{start}.{esp}"),
            None => signer,
        };
        let head = |name, version| {
            Node::new(name)
                .with("ver", version)
                .with("signerid", &signer)
                .with("ts", time::format(self.ts))
                .with("txn", &self.txn)
        };
        let second = self.second.as_ref().map(|(method, value)| {
            let name: &str = method.into();
            head(SECOND, "1.0")
                .with("authenticationType", name)
                .with("consent", CONSENT)
                .child(Node::new(name).text(value.as_str()))
        });
        match (&self.pin_hash, second) {
            (None, Some(second)) => second,
            (hash, second) => {
                let hash = hash.as_ref().map(PinHash::reveal).unwrap_or_default();
                let second = second.map(|second| second.to_string());
                let second = second.map(|xml| Node::new("SecondFactor").base64(xml.as_bytes()));
                let first = head(FIRST, "3.3").with("pinhash", hash.as_str());
                first.children(second)
            }
        }
    }
}

impl Answer {
    pub fn to_xml(&self) -> Node {
        let (status, error) = match &self.outcome {
            Outcome::Failed(error) => (0, error.as_str()),
            Outcome::Authenticated { .. } => (1, ""),
            Outcome::Pending => (2, ""),
        };
        let root = Node::new(ANSWER)
            .with("ver", "3.3")
            .with("status", status)
            .with("signerid", &self.signer)
            .with("ts", time::format(self.ts))
            .with("txn", &self.txn)
            .with("error", error)
            .with("respCode", &self.code);
        let Outcome::Authenticated { data, photo } = &self.outcome else {
            return root;
        };
        root.child(data.to_xml())
            .children(photo.as_ref().map(|photo| Node::new("Photo").base64(photo)))
            .children(data.organisation.as_ref().map(Organisation::to_xml))
            .children(data.bank.as_ref().map(BankDetails::to_xml))
    }

    pub fn verify(xml: &str, key: &PublicKey) -> Result<Self, XmlError> {
        let message = Message::parse(xml, ANSWER)?;
        let verified = message.verify(key, false);
        let Verified(root) = verified.map_err(|error| XmlError(error.to_string()))?;
        let outcome = match root.attribute(&["status"])? {
            "0" => Outcome::Failed(root.attribute(&["error"])?.into()),
            "1" => Outcome::Authenticated {
                data: KycData::read(root)?
                    .ok_or_else(|| fault("it has no kycData"))?
                    .into(),
                photo: root.child("Photo")?.and_then(Element::base64),
            },
            "2" => Outcome::Pending,
            _ => return Err(fault("its status must be 0, 1 or 2")),
        };
        Ok(Self {
            signer: root.attribute(&["signerid"])?.into(),
            ts: time::parse(root.attribute(&["ts"])?)
                .ok_or_else(|| fault("its ts is malformed"))?,
            txn: root.attribute(&["txn"])?.into(),
            code: root.attribute(&["respCode"])?.into(),
            outcome,
        })
    }
}

fn second_factor(root: Element<'_>) -> Result<(Method, Zeroizing<String>), XmlError> {
    if root.attribute(&["consent"])? != CONSENT {
        return Err(XmlError(format!("consent must be: {CONSENT}")));
    }
    let unknown = |_| fault("authenticationType must be SMSOTP, TOTP, MAT, FIDO or PUBSIGN");
    let method: Method = root.parse(&["authenticationType"], unknown)?;
    let name: &str = method.into();
    let value = root
        .child(name)?
        .ok_or_else(|| XmlError(format!("there is no {name} element")))?;
    Ok((method, value.text().into()))
}

fn fault(text: &str) -> XmlError {
    XmlError(text.into())
}
