//! OCSP, for the responder and for its client.

use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use der::asn1::OctetString;
use der::oid::db::{rfc5280, rfc5912, rfc6960};
use der::{Any, Decode, Encode};
use jiff::Timestamp;
use muhar_pki::{Certificate, HashAlgorithm, extension, from_x509_time, to_x509_time};
use x509_cert::ext::Extension;
use x509_cert::ext::pkix::AuthorityInfoAccessSyntax;
use x509_cert::spki::AlgorithmIdentifierOwned;
use x509_ocsp::ext::Nonce;
use x509_ocsp::{
    CertId, CertStatus, OcspGeneralizedTime, OcspRequest, OcspResponse, OcspResponseStatus,
    ResponderId, ResponseBytes, ResponseData, RevokedInfo, SingleResponse, TbsRequest,
};

use crate::chain::has_purpose;
use crate::signed::{Signed, certificates};
use crate::{CLOCK_TOLERANCE, CrlReason, Draft, Revocation};

pub const MAX_CERTIFICATES_ASKED: usize = 32;
/// RFC 9654, 2.1.
const MAX_NONCE_BYTES: usize = 128;

#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Status {
    Good,
    Revoked(Revocation),
    Unknown,
}

/// The unsigned answers (RFC 6960, 4.2.1).
#[derive(Clone, Copy)]
pub enum Refusal {
    Malformed = 1,
    TryLater = 3,
    Unauthorized = 6,
}

impl Refusal {
    pub fn to_der(self) -> Vec<u8> {
        vec![0x30, 3, 0x0a, 1, self as u8]
    }
}

pub struct Request(TbsRequest);

impl Request {
    pub fn from_der(der: &[u8]) -> Option<Self> {
        let request = OcspRequest::from_der(der).ok()?.tbs_request;
        let is_fit = |nonce: Nonce| (1..=MAX_NONCE_BYTES).contains(&nonce.0.as_bytes().len());
        let mut extensions = request.request_extensions.iter().flatten();
        let is_understood = extensions.all(is_understood);
        let is_bounded = (1..=MAX_CERTIFICATES_ASKED).contains(&request.request_list.len());
        (is_understood && is_bounded && request.nonce().is_none_or(is_fit)).then_some(Self(request))
    }

    /// Each certificate asked about: its serial number, or `None` if another CA issued it.
    pub fn serials(&self, issuer: &Certificate) -> Vec<Option<&[u8]>> {
        let ids = self.0.request_list.iter().map(|request| &request.req_cert);
        ids.map(|id| names_issuer(id, issuer).then(|| id.serial_number.as_bytes()))
            .collect()
    }

    /// With a status and its next update for each of [`serials`](Self::serials).
    pub fn answer(
        &self,
        responder: &Certificate,
        statuses: &[(Status, Timestamp)],
        now: Timestamp,
    ) -> Result<Draft> {
        let time = |time| Ok::<_, anyhow::Error>(OcspGeneralizedTime::from(to_x509_time(time)?));
        let single = |(request, &(status, next_update)): (&x509_ocsp::Request, &(Status, _))| {
            let cert_status = match status {
                Status::Good => CertStatus::good(),
                Status::Unknown => CertStatus::unknown(),
                Status::Revoked(revocation) => CertStatus::Revoked(RevokedInfo {
                    revocation_time: time(revocation.time)?,
                    revocation_reason: revocation.stated_reason(),
                }),
            };
            Ok(SingleResponse {
                cert_id: request.req_cert.clone(),
                cert_status,
                this_update: time(now)?,
                next_update: Some(time(next_update)?),
                single_extensions: None,
            })
        };
        let nonce = self.0.nonce().map(|nonce| extension(false, &nonce));
        let nonce = nonce.transpose()?;
        let asked = self.0.request_list.iter().zip(statuses);
        let body = ResponseData {
            version: Default::default(),
            responder_id: ResponderId::ByKey(sha1(responder.public_key().bits())?),
            produced_at: time(now)?,
            responses: asked.map(single).collect::<Result<_>>()?,
            response_extensions: nonce.map(|nonce| vec![nonce]),
        };
        Draft::of_body(&body, responder, |basic| {
            let bytes = ResponseBytes {
                response_type: rfc6960::ID_PKIX_OCSP_BASIC,
                response: OctetString::new(basic)?,
            };
            let response = OcspResponse {
                response_status: OcspResponseStatus::Successful,
                response_bytes: Some(bytes),
            };
            Ok(response.to_der()?)
        })
    }

    /// With SHA-1 in the identifier, the one hash that every responder knows (RFC 5019, 2.1.1).
    pub fn about(certificates: &[Certificate], issuer: &Certificate) -> Result<Self> {
        let name = sha1(&issuer.subject().to_der()?)?;
        let key = sha1(issuer.public_key().bits())?;
        let single = |certificate: &Certificate| x509_ocsp::Request {
            req_cert: CertId {
                hash_algorithm: AlgorithmIdentifierOwned {
                    oid: rfc5912::ID_SHA_1,
                    parameters: Some(Any::null()),
                },
                issuer_name_hash: name.clone(),
                issuer_key_hash: key.clone(),
                serial_number: certificate.tbs().serial_number.clone(),
            },
            single_request_extensions: None,
        };
        let nonce = Nonce::new(muhar_pki::random::<32>())?;
        Ok(Self(TbsRequest {
            version: Default::default(),
            requestor_name: None,
            request_list: certificates.iter().map(single).collect(),
            request_extensions: Some(vec![extension(false, &nonce)?]),
        }))
    }

    pub fn to_der(&self) -> Result<Vec<u8>> {
        let request = OcspRequest {
            tbs_request: self.0.clone(),
            optional_signature: None,
        };
        Ok(request.to_der()?)
    }
}

/// A response about one certificate, which its issuer vouches for (RFC 6960, 3.2).
pub struct Response {
    pub whole: Any,
    /// The `BasicOCSPResponse` inside.
    pub basic: Any,
    pub status: Status,
    pub this_update: Timestamp,
    /// Without one, newer information is always available.
    pub next_update: Option<Timestamp>,
}

impl Response {
    /// One for each certificate that the request asked about, in its order.
    pub fn verify(
        der: &[u8],
        request: &Request,
        issuer: &Certificate,
        now: Timestamp,
    ) -> Result<Vec<Arc<Self>>> {
        Self::read(der, request, issuer, Some(now))
    }

    /// One that a document has kept. It may be of any age, and have answered any request.
    pub fn kept(der: &[u8], certificate: &Certificate, issuer: &Certificate) -> Result<Arc<Self>> {
        let request = Request::about(std::slice::from_ref(certificate), issuer)?;
        Ok(Self::read(der, &request, issuer, None)?.swap_remove(0))
    }

    fn read(
        der: &[u8],
        request: &Request,
        issuer: &Certificate,
        now: Option<Timestamp>,
    ) -> Result<Vec<Arc<Self>>> {
        let response = OcspResponse::from_der(der).context("it is not an OCSP response")?;
        let basic = match (response.response_status, response.response_bytes) {
            (OcspResponseStatus::Successful, Some(bytes))
                if bytes.response_type == rfc6960::ID_PKIX_OCSP_BASIC =>
            {
                bytes.response
            }
            (status, _) => bail!("the responder answered {status:?}"),
        };
        let signed = Signed::from_der(basic.as_bytes())?;
        let body: ResponseData = signed.body.decode_as()?;
        let time = |time: OcspGeneralizedTime| from_x509_time(time.0.into());
        let is_delegate = |responder: &Certificate| {
            signed.is_signed_by(responder.public_key())
                && has_purpose(responder, rfc5280::ID_KP_OCSP_SIGNING)
                && responder.is_valid_at(now.unwrap_or(time(body.produced_at)))
                && responder.verify_issued_by(issuer).is_ok()
        };
        ensure!(
            signed.is_signed_by(issuer.public_key())
                || certificates(&signed.certificates).iter().any(is_delegate),
            "neither the certificate's issuer nor a responder that it appointed signed it"
        );

        // A responder that signs ahead of time has no nonce to return.
        ensure!(
            now.is_none() || body.nonce().is_none() || body.nonce() == request.0.nonce(),
            "it answers another request"
        );
        let about = |asked: &x509_ocsp::Request| {
            let is_ours = |single: &&SingleResponse| {
                single.cert_id.serial_number.as_bytes() == asked.req_cert.serial_number.as_bytes()
                    && names_issuer(&single.cert_id, issuer)
            };
            let single = body.responses.iter().find(is_ours);
            let single = single.context("it is about another certificate")?;
            let extensions = [&body.response_extensions, &single.single_extensions];
            let mut extensions = extensions.into_iter().flatten().flatten();
            ensure!(extensions.all(is_understood), "it has a critical extension");

            let this_update = time(single.this_update);
            let next_update = single.next_update.map(time);
            let is_current = |now| {
                this_update <= now + CLOCK_TOLERANCE
                    && crate::speaks_for(this_update, next_update, now)
            };
            ensure!(now.is_none_or(is_current), "it is not current");
            Ok(Arc::new(Self {
                whole: Any::from_der(der)?,
                basic: Any::from_der(basic.as_bytes())?,
                status: match single.cert_status {
                    CertStatus::Good(_) => Status::Good,
                    CertStatus::Unknown(_) => Status::Unknown,
                    CertStatus::Revoked(info) => Status::Revoked(Revocation {
                        time: time(info.revocation_time),
                        reason: info.revocation_reason.unwrap_or(CrlReason::Unspecified),
                    }),
                },
                this_update,
                next_update,
            }))
        };
        request.0.request_list.iter().map(about).collect()
    }
}

pub fn urls(certificate: &Certificate) -> Vec<String> {
    let AuthorityInfoAccessSyntax(places) = certificate.extension().unwrap_or_default();
    let responders = places
        .into_iter()
        .filter(|place| place.access_method == rfc5280::ID_AD_OCSP);
    crate::usable(responders.filter_map(|place| crate::crl::uri(place.access_location)))
}

fn is_understood(extension: &Extension) -> bool {
    !extension.critical || extension.extn_id == rfc6960::ID_PKIX_OCSP_NONCE
}

fn names_issuer(id: &CertId, issuer: &Certificate) -> bool {
    let hash = HashAlgorithm::from_oid(id.hash_algorithm.oid);
    let (Some(hash), Ok(name)) = (hash, issuer.subject().to_der()) else {
        return false;
    };
    id.issuer_name_hash.as_bytes() == hash.hash(&name)
        && id.issuer_key_hash.as_bytes() == hash.hash(issuer.public_key().bits())
}

fn sha1(bytes: &[u8]) -> der::Result<OctetString> {
    OctetString::new(HashAlgorithm::Sha1.hash(bytes))
}
