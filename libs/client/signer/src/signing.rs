//! Approving a transaction's documents.

use anyhow::{Context, Result, ensure};
use muhar_esign::InputHash;
use muhar_esign::redirect::TxnRef;
use muhar_pki::KeyAlgorithm;
use muhar_protocol::{CertificateId, DocHash, Document, Intent, Pin, PinProof, Service};
use muhar_signer_api::{
    ApproveOnce, ApproveSigning, BeginSigning, CancelSigning, DescribeSigning, ListWaiting,
    SigningDescribed, Waiting,
};

use crate::session::{Factors, Session};

/// A waiting transaction. An approval covers the chosen documents as described here, and no others (I2).
pub struct Signing<'a> {
    session: &'a Session,
    txnref: TxnRef,
    pub asked: SigningDescribed,
    pub chosen: Vec<Document>,
}

impl<'a> Signing<'a> {
    /// With every document chosen.
    pub async fn describe(session: &'a Session, txnref: TxnRef) -> Result<Self> {
        let describe = DescribeSigning {
            txnref: txnref.to_string(),
        };
        let asked = session.kms.call(describe).await?;
        Ok(Self {
            session,
            txnref,
            chosen: asked.documents.iter().map(InputHash::document).collect(),
            asked,
        })
    }

    pub fn reject(&mut self, ids: &[u8]) -> Result<()> {
        for id in ids {
            let exists = self.asked.documents.iter().any(|asked| asked.id == *id);
            ensure!(exists, "there is no document {id}");
        }
        self.chosen.retain(|document| !ids.contains(&document.id));
        Ok(())
    }

    /// Each hash must have been asked for, and each chosen document must use one of them up.
    pub fn check_hashes(&self, mut expected: Vec<DocHash>) -> Result<()> {
        for hash in &expected {
            ensure!(
                self.asked.documents.iter().any(|asked| asked.hash == *hash),
                "no document has the hash {hash}; nothing was signed"
            );
        }
        for Document { id, hash, .. } in &self.chosen {
            let unexpected = || format!("document {id} was not expected; nothing was signed");
            let position = expected.iter().position(|expected| expected == hash);
            expected.swap_remove(position.with_context(unexpected)?);
        }
        Ok(())
    }

    pub async fn cancel(self) -> Result<()> {
        let cancel = CancelSigning {
            txnref: self.txnref.to_string(),
            code_was_sent: false,
        };
        self.session.kms.call(cancel).await.map(drop)
    }

    /// With an enrolled key. Hosting at a CA needs `factors` too.
    pub async fn approve(self, pin: &Pin, factors: Option<Factors>) -> Result<()> {
        let session = self.session;
        let begin = BeginSigning {
            txnref: self.txnref.to_string(),
            username: session.username(),
        };
        let begun = session.kms.call(begin).await?;
        let (intent, secret) = (self.intent(begun.certificate_id), session.secret.clone());
        let proof = PinProof::new(pin, &begun.key_id, &begun.sam.nonce, &intent, secret);
        let log_in = |factors| {
            let missing = "the server gave no challenge for the second factor";
            session.login(factors, None, begun.kyc.as_ref().context(missing)?)
        };
        let approve = ApproveSigning {
            txnref: self.txnref.to_string(),
            ceremony: begun.ceremony,
            username: session.username(),
            documents: self.ids(),
            proof: session.kms.seal(Service::Sam, &proof, &begun.sam)?,
            login: factors.map(log_in).transpose()?,
        };
        session.kms.call(approve).await.map(drop)
    }

    /// With a key made for this transaction.
    pub async fn approve_once(self, algorithm: KeyAlgorithm, factors: Factors) -> Result<()> {
        let session = self.session;
        let intent = self.intent(CertificateId::one_time(algorithm));
        let begun = session.begin().await?;
        let approve = ApproveOnce {
            txnref: self.txnref.to_string(),
            ceremony: begun.ceremony,
            username: session.username(),
            documents: self.ids(),
            login: session.login(factors, Some(intent.digest()), &begun.kyc)?,
        };
        session.kms.call(approve).await.map(drop)
    }

    fn intent(&self, certificate_id: CertificateId) -> Intent {
        Intent {
            username: self.session.username(),
            certificate_id,
            asp: self.asked.asp.clone(),
            txn: self.txnref.txn.clone(),
            res_code: self.txnref.res_code,
            documents: self.chosen.clone(),
        }
    }

    fn ids(&self) -> Vec<u8> {
        self.chosen.iter().map(|document| document.id).collect()
    }
}

/// The transactions that name this signer and wait for them.
pub async fn waiting(session: &Session, factors: Factors) -> Result<Vec<Waiting>> {
    let begun = session.begin().await?;
    let list = ListWaiting {
        ceremony: begun.ceremony,
        username: session.username(),
        login: session.login(factors, None, &begun.kyc)?,
    };
    session.kms.call(list).await
}
