//! The signers' part. Unlike `muhar-signer` it takes the services' keys on trust: it guards no real
//! PIN, and checking them would spend the cores that are being measured.

use anyhow::{Context as _, Result};
use muhar_esign::redirect::TxnRef;
use muhar_esign::{InputHash, SignRequest};
use muhar_pki::{Certificate, KeyAlgorithm};
use muhar_protocol::api::Challenge;
use muhar_protocol::{
    BindingSecret, CertificateId, Envelope, Intent, KeyId, KycLogin, NewPin, Pin, PinProof,
    Purpose, ResCode, Sealable, Sender, Username,
};
use muhar_signer_api::{
    AcceptCertificate, ApproveOnce, ApproveSigning, BeginEnrolment, BeginLogin, BeginSigning,
    Context, RequestCertificate,
};

use super::account::Account;
use super::driver::Driver;

/// A key that an account has enrolled.
#[derive(Clone)]
pub struct Key {
    pub username: Username,
    pub key_id: KeyId,
    pub certificate_id: CertificateId,
    pub certificate: Certificate,
}

impl Driver {
    /// Does ahead the public-key work of so many signers, for the key in this challenge.
    pub(crate) fn precompute_senders(&self, count: usize, challenge: &Challenge) -> Result<()> {
        let key = challenge.encryption_key.unverified().context("no key")?;
        let mut senders = self.senders.lock();
        while senders.len() < count {
            senders.push(Sender::new(&key)?);
        }
        Ok(())
    }

    pub(crate) fn seal_proof(&self, proof: &PinProof, challenge: &Challenge) -> Result<Envelope> {
        let sender = self.senders.lock().pop();
        sender.map_or_else(
            || seal(proof, challenge),
            |sender| Ok(sender.seal(proof, &challenge.nonce)),
        )
    }

    pub async fn enrol(
        &self,
        account: &Account,
        algorithm: KeyAlgorithm,
        pin: &Pin,
    ) -> Result<Key> {
        let (username, secret) = (|| account.username.clone(), BindingSecret::random());
        let begin = BeginEnrolment {
            context: Context::Portal,
            username: username(),
        };
        let begun = self.call(begin).await?;
        let request = RequestCertificate {
            validity_days: None,
            context: Context::Portal,
            ceremony: begun.ceremony,
            username: username(),
            login: log_in(account, Purpose::Enrol, &secret, &begun.kyc)?,
            algorithm,
        };
        let offer = self.call(request).await?;
        let certificate_id = CertificateId::of(&offer.certificate);
        let attestation = offer.attestation.unverified().context("no attestation")?;
        let chosen = NewPin {
            username: username(),
            secret,
            certificate_id,
            pin: pin.clone(),
        };
        let challenge = Challenge {
            username: username(),
            nonce: offer.nonce,
            encryption_key: offer.encryption_key,
        };
        let accept = AcceptCertificate {
            certificate_id,
            pin: seal(&chosen, &challenge)?,
            passkey_id: None,
        };
        self.call(accept).await?;
        Ok(Key {
            username: username(),
            key_id: attestation.key_id,
            certificate_id,
            certificate: Certificate::from_der(&offer.certificate)?,
        })
    }

    /// What the signing page does when its button is pressed.
    pub async fn approve(
        &self,
        account: &Account,
        request: &SignRequest,
        res_code: ResCode,
        pin: &Pin,
    ) -> Result<()> {
        let (txn, username) = (request.txn.clone(), account.username.clone());
        let txnref = TxnRef { txn, res_code }.to_string();
        let secret = BindingSecret::random();
        let documents = request.documents.iter().map(|each| each.id).collect();
        let intent = |certificate_id| Intent {
            username: account.username.clone(),
            certificate_id,
            asp: request.asp.clone(),
            txn: request.txn.clone(),
            res_code,
            documents: request.documents.iter().map(InputHash::document).collect(),
        };
        if let Some(algorithm) = request.one_time_algorithm() {
            let begin = BeginLogin {
                username: username.clone(),
            };
            let begun = self.call(begin).await?;
            let login = KycLogin {
                intent: Some(intent(CertificateId::one_time(algorithm)).digest()),
                ..login(account, Purpose::SignOnce, &secret, &begun.kyc)?
            };
            let approve = ApproveOnce {
                checked: Vec::new(),
                txnref,
                ceremony: begun.ceremony,
                username,
                documents,
                login: seal(&login, &begun.kyc)?,
            };
            return Ok(self.call(approve).await.map(drop)?);
        }
        let begin = BeginSigning {
            txnref: txnref.clone(),
            username: username.clone(),
        };
        let begun = self.call(begin).await?;
        let log_in = |kyc| log_in(account, Purpose::Sign, &secret, &kyc);
        let login = begun.kyc.map(log_in).transpose()?;
        let intent = intent(begun.certificate_id);
        let proof = PinProof::new(pin, &begun.key_id, &begun.sam.nonce, &intent, secret);
        let approve = ApproveSigning {
            checked: Vec::new(),
            earlier: None,
            txnref,
            ceremony: begun.ceremony,
            username,
            documents,
            login,
            proof: self.seal_proof(&proof, &begun.sam)?,
        };
        Ok(self.call(approve).await.map(drop)?)
    }
}

pub(crate) fn log_in(
    account: &Account,
    purpose: Purpose,
    secret: &BindingSecret,
    challenge: &Challenge,
) -> Result<Envelope> {
    seal(&login(account, purpose, secret, challenge)?, challenge)
}

fn login(
    account: &Account,
    purpose: Purpose,
    secret: &BindingSecret,
    challenge: &Challenge,
) -> Result<KycLogin> {
    let pin = (purpose != Purpose::Sign).then_some(&account.kyc_pin);
    Ok(KycLogin::new(
        account.username.clone(),
        purpose,
        secret.clone(),
        pin,
        account.next_code()?,
        &challenge.nonce,
    ))
}

fn seal(credential: &impl Sealable, challenge: &Challenge) -> Result<Envelope> {
    let key = challenge.encryption_key.unverified().context("no key")?;
    Ok(Envelope::seal(credential, &key, &challenge.nonce)?)
}
