//! Finds the XML in a request's body. ASPs' SDKs send it in several ways, and mislabel it.

use crate::form::url_decode;
use crate::{Form, XmlError, decode};

const FIELDS: [&str; 5] = ["msg", "eSignRequest", "requestXml", "esigndoc", "esignData"];

/// The first bytes decide. The content type is used only for a multipart boundary.
pub fn xml_in_body(content_type: &[u8], body: &[u8]) -> Result<String, XmlError> {
    let absent = || XmlError("post the XML as the body, or in a form field named msg".into());
    decode(&field_with_xml(content_type, body).ok_or_else(absent)?.1)
}

/// The XML, and the name of its field unless it is the whole body.
pub(crate) fn field_with_xml(
    content_type: &[u8],
    body: &[u8],
) -> Option<(Option<&'static str>, Vec<u8>)> {
    if let Some(xml) = raw_or_encoded(body) {
        return Some((None, xml));
    }
    let form = Form::from_body(content_type, body);
    FIELDS
        .into_iter()
        .find_map(|name| Some((Some(name), raw_or_encoded(form.bytes(&[name])?)?)))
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
