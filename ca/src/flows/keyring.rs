//! Finds the key that may sign now, and certifies with it.

use anyhow::{Context, Result, bail};
use jiff::Timestamp;
use muhar_custody::KeyName;
use muhar_hsm::Token;
use muhar_lifecycle::Node;
use muhar_network::Live;
use muhar_pki::{Certificate, CertificateDraft, PublicKey};
use muhar_protocol::Reason;

use crate::records::register::Register;
use crate::records::rows::Issuer;
use crate::rules::keys::{ISSUING, OwnKey, OwnKeys, word};
use crate::rules::profile::Particulars;
use crate::rules::shard::Shard;

#[derive(Clone)]
pub(crate) struct Keyring {
    pub(crate) token: Token,
    pub(crate) register: Register,
    pub(crate) own: Live<OwnKeys>,
}

impl Keyring {
    /// With no certificates yet.
    pub(crate) fn blank(node: &Node) -> Result<Self> {
        Ok(Self {
            token: node.token()?.clone(),
            register: Register::new(node),
            own: Live::new(OwnKeys(Vec::new())),
        })
    }

    /// The key in use for a purpose, if its whole chain is in force.
    pub(crate) async fn usable(&self, purpose: KeyName, now: Timestamp) -> Result<OwnKey> {
        let (own, word) = (self.own.get(), word(purpose));
        let key = own.in_use(purpose).with_context(|| {
            format!("the {word} key has no certificate; `muhar ca csr --key {word}` prints a request for one")
        })?;
        key.check_valid_at(now)?;
        self.check_unrevoked(&key.chain).await.map(|()| key.clone())
    }

    /// By this CA's own operator. A key that was compromised stays so under any other certificate (I10).
    pub(crate) async fn check_unrevoked(&self, chain: &[Certificate]) -> Result<()> {
        let has_key_of = |own: &&Certificate| {
            chain
                .iter()
                .any(|link| link.public_key() == own.public_key())
        };
        let all = self.own.get();
        for own in all.0.iter().map(OwnKey::certificate).filter(has_key_of) {
            match self.register.own_revocation(own).await? {
                Some(reason) if reason == Reason::KeyCompromise || chain.contains(own) => {
                    bail!(
                        "the certificate of {:?} is revoked ({reason})",
                        own.common_name()
                    )
                }
                _ => {}
            }
        }
        Ok(())
    }

    /// A certificate that says where its issuer's revocation data is.
    pub(crate) async fn certify(
        &self,
        issuer: &OwnKey,
        url: &str,
        (particulars, key): (&Particulars, &PublicKey),
        now: Timestamp,
    ) -> Result<Certificate> {
        let (mut draft, label) = (particulars.draft(key, &issuer.chain, now)?, &issuer.label);
        let crl = match issuer.purpose {
            ISSUING => Shard::of(draft.serial()).url(url, label),
            _ => format!("{url}/{label}.crl"),
        };
        draft.add_issuer_urls(&crl, &format!("{url}/ocsp"), &format!("{url}/{label}.cer"))?;
        self.finish(issuer.name()?, draft).await
    }

    pub(crate) async fn finish(
        &self,
        signer: KeyName,
        draft: CertificateDraft,
    ) -> Result<Certificate> {
        let signature = self.sign(signer, draft.digest()?).await?;
        Ok(draft.finish(&signature)?)
    }

    pub(crate) async fn sign(&self, key: KeyName, digest: [u8; 32]) -> Result<Vec<u8>> {
        Ok(self
            .token
            .run(move |device| device.sign(key, &digest))
            .await?)
    }
}

impl From<&OwnKey> for Issuer {
    fn from(key: &OwnKey) -> Self {
        Self {
            label: key.label.clone(),
            id: Some(key.id()),
        }
    }
}
