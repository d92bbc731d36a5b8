//! What a signer's client seals, with the KYC service's and the CA's help.

use jiff::SignedDuration;
use muhar_pki::{Certificate, HashAlgorithm, KeyAlgorithm, csr_public_key};
use muhar_protocol::api::*;
use muhar_protocol::*;
use muhar_sam_core::{Description, KeyRef, Request};

use crate::{Authenticator, Device, Host};

pub const PIN: &str = "739154";
pub const WRONG_PIN: &str = "739155";
const HASH: DocHash = DocHash([7; 32]);

#[derive(Clone)]
pub struct Key {
    pub account: Username,
    pub id: KeyId,
    pub certificate: Certificate,
}

impl Key {
    pub fn named(&self) -> KeyRef {
        (
            self.account.clone(),
            CertificateId::of(self.certificate.der()),
        )
    }

    /// For one document.
    pub fn intent(&self, signature_type: SignatureType) -> Intent {
        let (username, certificate_id) = self.named();
        let documents = vec![Document {
            id: 1,
            hash: HASH,
            signature_type,
        }];
        Intent {
            username,
            certificate_id,
            asp: "asp".parse().unwrap(),
            txn: "txn".parse().unwrap(),
            res_code: ResCode([1; 16]),
            documents,
        }
    }

    /// What shows the PIN in a request to manage the key.
    pub fn proof(&self, pin: &str, nonce: &Nonce, binding: &Digest) -> Proof {
        pin.parse::<Pin>()
            .unwrap()
            .key_verifier(&self.id)
            .prove(nonce, binding)
    }

    pub fn perform(&self, session_token: SessionToken, signed_attributes: Option<Blob>) -> Request {
        let (username, certificate_id) = self.named();
        let documents = vec![ToSign {
            hash: HASH,
            signed_attributes,
        }];
        Request::PerformSigning(PerformSigning {
            username,
            certificate_id,
            session_token,
            documents,
        })
    }
}

fn seal<C: Sealable>(
    credential: C,
    part: PasskeyPart,
    to: &Signed<TransportKey>,
    nonce: &Nonce,
) -> Envelope {
    Envelope::seal(
        &WithPasskey(credential, part),
        &to.unverified().unwrap(),
        nonce,
    )
    .unwrap()
}

impl<D: Device> Host<D> {
    /// It lasts a minute.
    pub fn grant(&self, account: &Username, purpose: Purpose, secret: &BindingSecret) -> Grant {
        Grant {
            id: GrantId::random(),
            username: account.clone(),
            purpose,
            factors: vec![Factor::Pin, Factor::Totp],
            intent: None,
            expires: self.device.time() + SignedDuration::from_mins(1),
            binding: secret.binding(),
        }
    }

    pub fn initiation(&self, account: &Username, grant: &Grant) -> Request {
        let (username, grant) = (account.clone(), self.parties.state(grant));
        Request::InitiateEnrolment(InitiateEnrolment {
            username,
            grant,
            algorithm: KeyAlgorithm::P256,
            intent: None,
        })
    }

    /// Has a key made and certified. Gives the request that accepts it. `edit` may change the grant.
    pub fn begin_enrolment(
        &mut self,
        account: &str,
        pin: &str,
        new: Option<Passkey>,
        edit: impl FnOnce(&mut Grant),
    ) -> Result<(Key, Request), Code> {
        let (account, secret): (Username, _) = (account.parse().unwrap(), BindingSecret::random());
        let mut grant = self.grant(&account, Purpose::Enrol, &secret);
        edit(&mut grant);
        let begun: EnrolmentInitiated = self.ask(self.initiation(&account, &grant))?;
        let certificate = self
            .parties
            .certify(&csr_public_key(&begun.csr).unwrap(), self.device.time());
        let key = Key {
            account: account.clone(),
            id: begun.key_id,
            certificate,
        };
        let chosen = NewPin {
            username: account.clone(),
            secret,
            certificate_id: key.named().1,
            pin: pin.parse().unwrap(),
        };
        let pin = seal(
            chosen,
            PasskeyPart {
                assertion: None,
                new,
            },
            &begun.encryption_key,
            &begun.nonce,
        );
        let certificate = Blob(key.certificate.der().into());
        Ok((
            key,
            Request::EnrolCertificate(EnrolCertificate {
                username: account,
                key_id: begun.key_id,
                certificate,
                pin,
            }),
        ))
    }

    pub fn try_enrol(&mut self, account: &str, passkey: Option<Passkey>) -> Result<Key, Code> {
        let (key, acceptance) = self.begin_enrolment(account, PIN, passkey, |_| {})?;
        self.ask::<CertificateEnrolled>(acceptance).map(|_| key)
    }

    pub fn enrol(&mut self, account: &str) -> Key {
        self.try_enrol(account, None).unwrap()
    }

    /// Fetches a nonce, in a new ceremony.
    fn challenge(&mut self, key: &Key) -> Challenge {
        let (username, certificate_id) = key.named();
        self.ceremony = CeremonyId::random();
        self.ask(Request::InitiateSigning(InitiateSigning {
            username,
            certificate_id,
        }))
        .unwrap()
    }

    /// `assert` is given the passkey's challenge.
    pub fn approval_of(
        &mut self,
        key: &Key,
        intent: Intent,
        pin: &str,
        assert: impl FnOnce(&Digest) -> Option<Assertion>,
    ) -> Request {
        let Challenge {
            nonce,
            encryption_key,
            ..
        } = self.challenge(key);
        let proof = PinProof::new(
            &pin.parse().unwrap(),
            &key.id,
            &nonce,
            &intent,
            BindingSecret::random(),
        );
        let part = PasskeyPart {
            assertion: assert(&Passkey::challenge(&nonce, &intent.digest())),
            new: None,
        };
        Request::Authenticate(AuthenticateSigner {
            intent,
            proof: seal(proof, part, &encryption_key, &nonce),
            grant: None,
        })
    }

    /// For a raw signature.
    pub fn approval(&mut self, key: &Key, pin: &str) -> Request {
        self.approval_of(key, key.intent(SignatureType::Raw), pin, |_| None)
    }

    pub fn authenticate(&mut self, approval: Request) -> Result<SessionToken, Code> {
        Ok(self.ask::<SignerAuthenticated>(approval)?.session_token)
    }

    /// All three steps, and a check of the signature.
    pub fn sign_with(
        &mut self,
        key: &Key,
        pin: &str,
        passkey: Option<&Authenticator>,
    ) -> Result<(), Code> {
        let assert = |challenge: &_| passkey.map(|passkey| passkey.assert(challenge, |_, _| {}));
        let approval = self.approval_of(key, key.intent(SignatureType::Raw), pin, assert);
        let token = self.authenticate(approval)?;
        let signed: SigningPerformed = self.ask(key.perform(token, None))?;
        key.certificate
            .public_key()
            .verify(HashAlgorithm::Sha256, &HASH.0, &signed.signatures[0])
            .unwrap();
        Ok(())
    }

    pub fn sign(&mut self, key: &Key, pin: &str) -> Result<(), Code> {
        self.sign_with(key, pin, None)
    }

    /// `action` is given the nonce and the binding. The passkeys are the key's own, and one to bind.
    pub fn key_request(
        &mut self,
        key: &Key,
        own: Option<&Authenticator>,
        new: Option<&Authenticator>,
        action: impl FnOnce(&Nonce, &Digest) -> KeyAction,
    ) -> Request {
        let (
            Challenge {
                nonce,
                encryption_key,
                ..
            },
            secret,
        ) = (self.challenge(key), BindingSecret::random());
        let ((username, certificate_id), action) = (key.named(), action(&nonce, &secret.binding()));
        let grant = self
            .parties
            .state(&self.grant(&username, action.purpose(), &secret));
        let challenge = Passkey::challenge(&nonce, &secret.binding());
        let part = PasskeyPart {
            assertion: own.map(|own| own.assert(&challenge, |_, _| {})),
            new: new.map(Authenticator::passkey),
        };
        let asked = KeyRequest {
            username: username.clone(),
            secret,
            certificate_id,
            action,
        };
        Request::ManageKey(ManageKey {
            username,
            certificate_id,
            grant,
            request: seal(asked, part, &encryption_key, &nonce),
        })
    }

    pub fn manage(
        &mut self,
        key: &Key,
        own: Option<&Authenticator>,
        new: Option<&Authenticator>,
        action: impl FnOnce(&Nonce, &Digest) -> KeyAction,
    ) -> Result<(), Code> {
        let request = self.key_request(key, own, new, action);
        self.ask::<Signed<RequestDone>>(request).map(drop)
    }

    pub fn describe(&mut self, key: &Key) -> Result<Description, Code> {
        self.ask(Request::Describe(key.named()))
    }
}
