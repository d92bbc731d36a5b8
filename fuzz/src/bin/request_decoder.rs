//! All that runs on a body, a form or a field before any signature is checked must not panic.
#![no_main]

use muhar_esign::redirect::{TxnRef, TxnReq};
use muhar_esign::{Form, Message, SignRequest, SignerId, time, xml_in_body};
use muhar_fuzz::MULTIPART;

libfuzzer_sys::fuzz_target!(|body: &[u8]| {
    for content_type in [b"application/xml", MULTIPART] {
        if let Ok(xml) = xml_in_body(content_type, body)
            && let Ok(message) = Message::parse(&xml, SignRequest::ROOT)
        {
            let _ = (message.claimed_asp(), message.claimed_txn());
        }
    }
    let form = Form::url_encoded(body);
    let field = form.text(&["field"]).unwrap_or_default();
    let _ = time::parse(field).map(time::format);
    if let Ok(signer) = field.parse::<SignerId>() {
        assert_eq!(signer.to_string().parse(), Ok(signer));
    }
    if let Ok(reference) = field.parse::<TxnRef>() {
        assert_eq!(reference.to_string().parse(), Ok(reference));
    }
    let _ = field.parse::<TxnReq>();
});
