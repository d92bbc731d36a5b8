//! eSign 2.1, as RISL's guide for ASPs gives it: a 3.3 one-time transaction in other words.

use jiff::Timestamp;
use muhar_protocol::{DocHash, SignatureType};

use crate::request::{description, refuse_aadhaar, timestamp};
use crate::xml::Element;
use crate::{
    ErrorCode, Fault, Flow, InputHash, Message, Node, Response, SignRequest, Status, Verified,
    time, web_url,
};

const MAX_XML_BYTES: usize = 20 << 10;
/// The signer's browser brings the request, so the signer is there.
const WAIT_MINUTES: u32 = 30;

pub fn parse(xml: &str) -> Result<Message<'_>, Fault> {
    if xml.len() > MAX_XML_BYTES {
        return Err(ErrorCode::Malformed.because("the XML is over 20 KB"));
    }
    let message = Message::parse(xml, SignRequest::ROOT)
        .map_err(|error| ErrorCode::Malformed.because(error))?;
    for spellings in [&["aspId"], &["txn"], &["ts"], &["responseUrl"]] {
        message
            .claim(spellings)
            .map_err(|error| ErrorCode::Parsing.because(error))?;
    }
    Ok(message)
}

pub fn read(message: Verified<'_>, now: Timestamp) -> Result<SignRequest, Fault> {
    read_up_to(1, message, now)
}

pub(crate) fn read_up_to(
    most_documents: usize,
    Verified(root): Verified<'_>,
    now: Timestamp,
) -> Result<SignRequest, Fault> {
    let given = |name, code: ErrorCode| match root.attribute(&[name])? {
        "" => Err(code.because(format!("set {name}"))),
        text => Ok(text),
    };
    if !["2.1", "2.2"].contains(&root.attribute(&["ver"])?) {
        return Err(ErrorCode::Version.because("ver must be 2.1"));
    }
    given("ts", ErrorCode::NoTimestamp)?;
    let ts = timestamp(root, now)?;
    let txn = given("txn", ErrorCode::NoTxn)?
        .parse()
        .map_err(|rule| ErrorCode::Txn.because(rule))?;
    if !root.attribute(&["sc"])?.eq_ignore_ascii_case("Y") {
        return Err(ErrorCode::Consent.because("get the signer's consent, and set sc to Y"));
    }
    if root.attribute(&["AuthMode"])? != "1" {
        return Err(ErrorCode::AuthMode.because(
            "AuthMode must be 1; fingerprints and irises need a UIDAI licence, and are not offered",
        ));
    }
    refuse_aadhaar(root)?;
    let signer = Some(root.attribute(&["ekycId"])?).filter(|id| !id.is_empty());
    let signer = signer.map(str::parse).transpose().map_err(|rule| {
        ErrorCode::SignerId.because(format!(
            "ekycId cannot be a UID token here; leave it empty, or {rule}"
        ))
    })?;
    let back = web_url(root.attribute(&["responseUrl"])?)
        .map_err(|rule| ErrorCode::Format.because(format!("responseUrl {rule}")))?;
    let kind = root.attribute(&["responseSigType"])?.to_ascii_lowercase();
    let signature_type = match kind.as_str() {
        "rawrsa" | "rawecdsa" => SignatureType::Raw,
        "pkcs7pdf" => SignatureType::Pkcs7Pdf,
        "pkcs7complete" => SignatureType::Pkcs7Complete,
        _ => SignatureType::Pkcs7,
    };
    Ok(SignRequest {
        flow: Flow::Legacy,
        asp: given("aspId", ErrorCode::NoAspId)?
            .parse()
            .map_err(|rule| ErrorCode::AspId.because(rule))?,
        txn,
        ts,
        signer,
        wait_minutes: WAIT_MINUTES,
        response_url: None,
        redirect_url: Some(back),
        prefers_rsa: Some(kind != "rawecdsa"),
        documents: documents(root, most_documents, signature_type)?,
    })
}

fn documents(
    root: Element<'_>,
    most: usize,
    signature_type: SignatureType,
) -> Result<Vec<InputHash>, Fault> {
    let all: Vec<_> = root.children_of("Docs")?.collect();
    if all.is_empty() {
        return Err(ErrorCode::NoDocument.because("put one InputHash in Docs"));
    }
    let read = |(element, id): (&Element<'_>, u8)| {
        if all.len() > most
            || element.name() != "InputHash"
            || element.attribute(&["id"])?.parse() != Ok(id)
        {
            return Err(ErrorCode::Format.because(format!(
                "Docs must hold at most {most} InputHash, with ids from 1 in order"
            )));
        }
        let hash = element.text().parse::<DocHash>();
        Ok(InputHash {
            id,
            hash: hash.map_err(|rule| ErrorCode::Hash.because(rule))?,
            signature_type,
            info: description(*element)?,
            url: None,
        })
    };
    all.iter().zip(1..).map(read).collect()
}

/// The guide's name for one of our codes.
pub fn code(ours: u16) -> String {
    let theirs = match ours {
        101 | 103 | 105 | 109 | 111 | 202..=205 => 408,
        102 => 906,
        104 => 911,
        106 => 903,
        107 => 922,
        108 | 201 => 905,
        110 => 908,
        112 => 910,
        113 => 946,
        114 => 415,
        199 => 1,
        206 => 944,
        299 => 999,
        same => same,
    };
    format!("ESP-{theirs:03}")
}

/// A declined document is left out: some clients would embed its empty signature.
pub fn response(response: &Response) -> Node {
    let (error, message) = match &response.error {
        Some((ours, message)) => (code(*ours), message.as_str()),
        None => ("NA".into(), "NA"),
    };
    let signatures = response.signatures.iter().filter_map(|signature| {
        let node = Node::new("DocSignature")
            .with("id", signature.id)
            .with("sigHashAlgorithm", "SHA256")
            .with("error", "");
        Some(node.base64(signature.outcome.as_ref().ok()?))
    });
    let certificate = response.certificate.as_ref();
    let is_signed = response.status == Status::Signed;
    Node::new(Response::ROOT)
        .with("errCode", error)
        .with("errMsg", message)
        .with("resCode", response.res_code)
        .with("status", response.status as u8)
        .with("ts", time::format(response.ts))
        .with("txn", response.txn.as_ref().map_or("", |txn| txn.as_str()))
        .children(certificate.map(|der| Node::new("UserX509Certificate").base64(der)))
        .children(is_signed.then(|| Node::new("Signatures").children(signatures)))
}
