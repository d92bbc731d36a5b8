//! Why a request is refused: for the KMS, and for an ASP who asks offline.

use jiff::Timestamp;
use muhar_pki::{Certificate, KeyAlgorithm, PrivateKey};
use muhar_protocol::CertificateId;

use crate::{
    ErrorCode, Fault, Message, SignRequest, SignatureError, StatusRequest, Verified, time,
    xml_in_body,
};

/// Of a request's body.
pub const MAX_BODY_BYTES: usize = 256 << 10;

#[derive(Default)]
pub struct Findings {
    /// In the order in which the KMS looks. It reports the first.
    pub faults: Vec<Fault>,
    /// Read whether or not its signature verified, and so fit only to explain by.
    pub request: Option<SignRequest>,
    /// Whether there was one to verify with.
    pub has_certificate: bool,
}

impl Message<'_> {
    /// Verifies with each of an ASP's certificates, and with no other key.
    pub fn verify_by(
        &self,
        certificates: &[Certificate],
        allow_sha1: bool,
        now: Timestamp,
    ) -> Result<Verified<'_>, Fault> {
        let (mut failure, mut expired) = (SignatureError::Value, None);
        for certificate in certificates {
            match self.verify(certificate.public_key(), allow_sha1) {
                Ok(verified) if certificate.is_valid_at(now) => return Ok(verified),
                Ok(_) => expired = Some(certificate),
                Err(error) => failure = error,
            }
        }
        if let Some(certificate) = expired {
            let (start, end) = (certificate.not_before(), certificate.not_after());
            return Err(ErrorCode::Certificate.because(format!(
                "the ASP's certificate is valid only from {start} to {end}; register a new one"
            )));
        }
        let held: Vec<_> = certificates
            .iter()
            .map(|certificate| CertificateId::of(certificate.der()).to_string())
            .collect();
        let held = held.join(" or ");
        let advice = format!("; the certificate that we hold has the SHA-256 fingerprint {held}");
        Err(fault(failure, &advice))
    }
}

/// With no certificate it uses those in `KeyInfo`, and failing that checks all but the signature's value.
pub fn examine(
    body: &[u8],
    certificates: &[Certificate],
    allow_sha1: bool,
    now: Timestamp,
) -> Findings {
    let mut findings = Findings::default();
    if let Err(fault) = findings.gather(body, certificates, allow_sha1, now) {
        findings.faults.push(fault);
    }
    findings
}

impl Findings {
    fn gather(
        &mut self,
        body: &[u8],
        certificates: &[Certificate],
        allow_sha1: bool,
        now: Timestamp,
    ) -> Result<(), Fault> {
        if body.len() > MAX_BODY_BYTES {
            return Err(ErrorCode::Format.because("the body is over 256 KB"));
        }
        let xml = xml_in_body(b"", body)?;
        let (message, is_status) = match Message::parse(&xml, SignRequest::ROOT) {
            Ok(message) => (message, false),
            Err(error) => {
                let status = Message::parse(&xml, StatusRequest::ROOT);
                (status.map_err(|_| error)?, true)
            }
        };
        let elements = message.root().descendants();
        let enclosed: Vec<_> = elements
            .filter(|element| element.name() == "X509Certificate")
            .filter_map(|element| Certificate::from_der(&element.base64()?).ok())
            .collect();
        let certificates = if certificates.is_empty() {
            &enclosed
        } else {
            certificates
        };
        self.has_certificate = !certificates.is_empty();
        let signature = match self.has_certificate {
            true => message.verify_by(certificates, allow_sha1, now).err(),
            false => fault_under_any_key(&message, allow_sha1),
        };

        // At its own time too, so that a saved request's age hides no other fault.
        let fields = Verified(message.root());
        let sent = message.claim(&["ts"]).ok();
        let sent = sent.and_then(time::parse).unwrap_or(now);
        let request = (!is_status).then(|| SignRequest::read(fields, sent));
        self.request = request.clone().and_then(Result::ok);
        let header = [now, sent].map(|time| StatusRequest::read(fields, time).err());
        for fault in [message.claimed_asp().err(), signature]
            .into_iter()
            .chain(header)
            .chain([request.and_then(Result::err)])
            .flatten()
        {
            let fault = if is_status { fault.for_status() } else { fault };
            if self.faults.iter().all(|known| known.code != fault.code) {
                self.faults.push(fault);
            }
        }
        Ok(())
    }
}

/// The value is checked last, so a stranger's key shows every other fault.
fn fault_under_any_key(message: &Message<'_>, allow_sha1: bool) -> Option<Fault> {
    let stranger = PrivateKey::generate(KeyAlgorithm::P256).ok()?;
    let failure = message.verify(stranger.public_key(), allow_sha1).err();
    failure
        .filter(|&failure| failure != SignatureError::Value)
        .map(|failure| fault(failure, ""))
}

fn fault(failure: SignatureError, advice: &str) -> Fault {
    match failure {
        SignatureError::Algorithm(why) => ErrorCode::Certificate.because(why),
        other => ErrorCode::Signature.because(format!("{other}{advice}")),
    }
}
