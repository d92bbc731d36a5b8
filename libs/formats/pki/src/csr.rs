//! PKCS#10 certificate requests.

use der::Decode;
use x509_cert::request::CertReq;

use crate::{Error, PublicKey};

/// The key in a request, once the request proves possession of it. The rest is not to be trusted.
pub fn csr_public_key(der: &[u8]) -> Result<PublicKey, Error> {
    let request = CertReq::from_der(der)?;
    let key = PublicKey::from_info(request.info.public_key.clone())?;
    key.verify_signed_der(&request.algorithm, &request.info, &request.signature)?;
    Ok(key)
}
