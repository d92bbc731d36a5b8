//! Each end of a link accepts exactly the certificates in one file. No CA can add to them.

use std::path::Path;
use std::sync::Arc;

use muhar_pki::Certificate;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls13_signature};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::{
    CertificateError, DigitallySignedStruct, DistinguishedName, Error, PeerIncompatible,
    SignatureScheme,
};

#[derive(Debug)]
pub struct Pinned {
    certificates: Vec<Certificate>,
    algorithms: WebPkiSupportedAlgorithms,
}

/// Every certificate in a file.
pub fn read_pinned(path: &Path) -> anyhow::Result<Vec<Certificate>> {
    let all = Certificate::read_all_der(path)?;
    let all = all.iter().map(|der| Certificate::from_der(der));
    Ok(all.collect::<Result<_, _>>()?)
}

impl Pinned {
    pub fn new(certificates: Vec<Certificate>) -> Arc<Self> {
        let algorithms = crate::provider().signature_verification_algorithms;
        Arc::new(Self {
            certificates,
            algorithms,
        })
    }

    pub fn check(&self, presented: &CertificateDer<'_>) -> Result<(), Error> {
        let mut pinned = self.certificates.iter();
        match pinned.find(|pinned| pinned.der() == presented.as_ref()) {
            Some(pinned) if pinned.is_valid_at(jiff::Timestamp::now()) => Ok(()),
            Some(_) => Err(CertificateError::Expired.into()),
            None => Err(CertificateError::UnknownIssuer.into()),
        }
    }
}

/// The methods that the two verifier traits share.
macro_rules! handshake_signatures {
    () => {
        fn verify_tls12_signature(
            &self,
            _: &[u8],
            _: &CertificateDer<'_>,
            _: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            Err(PeerIncompatible::Tls12NotOfferedOrEnabled.into())
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            certificate: &CertificateDer<'_>,
            signature: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            verify_tls13_signature(message, certificate, signature, &self.algorithms)
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            self.algorithms.supported_schemes()
        }
    };
}

impl ClientCertVerifier for Pinned {
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        presented: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        self.check(presented)?;
        Ok(ClientCertVerified::assertion())
    }

    handshake_signatures!();
}

impl ServerCertVerifier for Pinned {
    fn verify_server_cert(
        &self,
        presented: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        self.check(presented)?;
        Ok(ServerCertVerified::assertion())
    }

    handshake_signatures!();
}
