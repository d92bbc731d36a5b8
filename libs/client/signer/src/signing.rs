//! Approving a transaction's documents.

use anyhow::{Context, Result, ensure};
use muhar_esign::InputHash;
use muhar_esign::redirect::TxnRef;
use muhar_pki::KeyAlgorithm;
use muhar_protocol::{
    CertificateId, DocHash, Document, Grant, Intent, Pin, PinProof, Service, Signed,
};
use muhar_signer_api::{
    ApproveOnce, ApproveSigning, BeginSigning, CancelSigning, DescribeSigning, ListWaiting,
    SigningDescribed, Waiting,
};

use crate::documents::{Check, fetch, has_hash};
use crate::kms::Refusal;
use crate::session::{Factors, Session};

/// A waiting transaction. An approval covers the chosen documents as described here, and no others (I2).
pub struct Signing<'a> {
    session: &'a Session,
    txnref: TxnRef,
    pub asked: SigningDescribed,
    pub chosen: Vec<Document>,
    checked: Vec<u8>,
    /// The grant of a second factor that was right, when the PIN was not.
    earlier: Option<Signed<Grant>>,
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
            checked: Vec::new(),
            earlier: None,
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

    /// Against the signer's own copies, and failing those, against what the ASP serves.
    pub async fn check(&mut self, id: u8, copies: &[Vec<u8>]) -> Check {
        let document = self
            .asked
            .documents
            .iter()
            .find(|document| document.id == id);
        let Some(InputHash { hash, url, .. }) = document else {
            return Check::NotChecked("there is no such document".into());
        };
        let copy = copies.iter().find(|copy| has_hash(copy, *hash));
        let check = match (
            copy,
            url.as_ref().filter(|_| self.asked.fetchable.contains(&id)),
        ) {
            (Some(copy), _) => Check::Checked(copy.clone()),
            (None, Some(url)) => fetch(url, *hash).await,
            (None, None) => {
                Check::NotChecked("it has no address at the application's own site".into())
            }
        };
        self.checked
            .extend(matches!(check, Check::Checked(_)).then_some(id));
        check
    }

    /// Whether the file is one of the documents.
    pub fn includes(&self, file: &[u8]) -> bool {
        self.asked
            .documents
            .iter()
            .any(|document| has_hash(file, document.hash))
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

    /// Whether the last try had a right second factor and a wrong PIN. The next then needs no `factors`.
    pub fn can_try_again(&self) -> bool {
        self.earlier.is_some()
    }

    /// With an enrolled key. Hosting at a CA needs `factors` too.
    pub async fn approve(&mut self, pin: &Pin, factors: Option<Factors>) -> Result<()> {
        let session = self.session;
        let begin = BeginSigning {
            txnref: self.txnref.to_string(),
            username: session.username(),
        };
        let begun = session.kms.call(begin).await?;
        let (intent, secret) = (self.intent(begun.certificate_id), session.secret.clone());
        let proof = PinProof::new(pin, &begun.key_id, &begun.sam.nonce, &intent, secret);
        let earlier = self.earlier.take().filter(|_| factors.is_none());
        let kyc = begun
            .kyc
            .as_ref()
            .context("the server gave no challenge for the second factor");
        let login = match (factors, &earlier) {
            (Some(factors), _) => Some(session.login(
                factors,
                session.resumes_logins.then(|| intent.digest()),
                kyc?,
            )?),
            (None, Some(_)) => Some(session.resumed_login(intent.digest(), kyc?)?),
            (None, None) => None,
        };
        let approve = ApproveSigning {
            txnref: self.txnref.to_string(),
            ceremony: begun.ceremony,
            username: session.username(),
            documents: self.ids(),
            checked: self.checked.clone(),
            proof: session.kms.seal(Service::Sam, &proof, &begun.sam)?,
            login,
            earlier,
        };
        let outcome = session.kms.call(approve).await;
        let refusal = outcome
            .as_ref()
            .err()
            .and_then(|error| error.downcast_ref::<Refusal>());
        self.earlier = refusal
            .and_then(|refusal| refusal.retry.clone())
            .filter(|_| session.resumes_logins);
        outcome.map(drop)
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
            checked: self.checked.clone(),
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
