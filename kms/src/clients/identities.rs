//! The identity keys of the SAM and the KYC service.

use std::sync::Arc;

use muhar_custody::Identity;
use muhar_network::Live;
use muhar_network::link::Client;
use muhar_pki::PublicKey;
use muhar_protocol::api::{Challenge, Code, InitiateAuthentication, InitiateSigning, Refusal};
use muhar_protocol::{CeremonyId, CertificateId, Username};

pub(crate) struct Identities {
    pub(crate) sam: Identity,
    pub(crate) kyc: Identity,
}

/// Finds out which key a service is using, since signers are given only one for each.
pub(crate) struct KeysInUse {
    pub(crate) identities: Live<Identities>,
    pub(crate) sam: Arc<Client>,
    pub(crate) kyc: Arc<Client>,
}

impl KeysInUse {
    /// The SAM's and the KYC service's. Only one whose key is rolling over is asked.
    pub(crate) async fn find(&self) -> Result<[PublicKey; 2], Refusal> {
        let known = self.identities.get();
        let sam = match &known.sam.keys[..] {
            [only] => only.clone(),
            _ => ask_sam(&self.sam, &known.sam).await?,
        };
        let kyc = match &known.kyc.keys[..] {
            [only] => only.clone(),
            _ => ask_kyc(&self.kyc, &known.kyc).await?,
        };
        Ok([sam, kyc])
    }
}

pub(crate) async fn ask_sam(sam: &Client, known: &Identity) -> Result<PublicKey, Refusal> {
    let ask = InitiateSigning {
        username: nobody(),
        certificate_id: CertificateId::random(),
    };
    let challenge = sam.call(CeremonyId::random(), ask).await?;
    signer_of(&challenge, known, "trust.sam_key is not this SAM's")
}

pub(crate) async fn ask_kyc(kyc: &Client, known: &Identity) -> Result<PublicKey, Refusal> {
    let ask = InitiateAuthentication { username: nobody() };
    let challenge = kyc.call(CeremonyId::random(), ask).await?;
    signer_of(&challenge, known, "trust.kyc_key is not this KYC service's")
}

fn signer_of(challenge: &Challenge, known: &Identity, fault: &str) -> Result<PublicKey, Refusal> {
    let has_signed = |key: &&PublicKey| challenge.encryption_key.verify(key).is_some();
    let found = known.keys.iter().find(has_signed).cloned();
    found.ok_or_else(|| Code::Unavailable.because(fault))
}

/// A challenge is alike whether or not the account exists.
fn nobody() -> Username {
    "nobody".parse().expect("it has only letters")
}
