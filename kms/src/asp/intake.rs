//! Finds the XML in a request's body. ASPs' SDKs send it in several ways, and mislabel it.

use axum::extract::Request;
use muhar_esign::{ErrorCode, Fault};
use muhar_server::read_body;

use crate::Form;
use crate::form::url_decode;

const MAX_BODY_BYTES: usize = 256 << 10;
const FIELDS: [&str; 4] = ["msg", "eSignRequest", "requestXml", "esigndoc"];

pub(super) async fn read_xml(request: Request) -> Result<String, Fault> {
    let (head, body) = request.into_parts();
    let body = read_body(body, MAX_BODY_BYTES).await;
    let body = body.map_err(|error| ErrorCode::Format.because(error))?;
    if let Some(xml) = raw_or_encoded(&body) {
        return Ok(muhar_esign::decode(&xml)?);
    }
    let form = Form::from_body(&head.headers, body).await;
    match form.bytes(&FIELDS).and_then(raw_or_encoded) {
        Some(xml) => Ok(muhar_esign::decode(&xml)?),
        None => {
            Err(ErrorCode::Format.because("post the XML as the body, or in a form field named msg"))
        }
    }
}

/// Raw XML is never URL-decoded, since its base64 holds `+`.
fn raw_or_encoded(bytes: &[u8]) -> Option<Vec<u8>> {
    let is_xml = |bytes: &[u8]| {
        // The bytes of byte-order marks, of UTF-16's padding and of white space.
        let leads = |byte: &&u8| b"\xef\xbb\xbf\xfe\xff\0 \t\r\n".contains(byte);
        bytes.iter().find(|byte| !leads(byte)) == Some(&b'<')
    };
    match is_xml(bytes) {
        true => Some(bytes.to_vec()),
        false => Some(url_decode(bytes)).filter(|decoded| is_xml(decoded)),
    }
}
