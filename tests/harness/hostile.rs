//! Plays the KMS, with its credentials, against the real SAM, KYC service and CA.
//!
//! It also plays the honest signer's client, so that a test can keep what the signer sealed and
//! change what goes around it.

use muhar_network::link::{Client, ClientIdentity, ClientSettings};
use muhar_pki::{Certificate, HashAlgorithm, KeyAlgorithm, PublicKey};
use muhar_protocol::api::*;
use muhar_protocol::*;
use serde::Deserialize;

use super::{Demo, PIN, RUNTIME, User};

#[derive(Deserialize)]
struct Settings {
    link: ClientIdentity,
    sam: ClientSettings,
    kyc: ClientSettings,
    ca: ClientSettings,
}

pub(crate) struct Hostile {
    clients: [(&'static str, Client); 3],
    sam_key: PublicKey,
    kyc_key: PublicKey,
}

/// A signer's authentication at the KYC service.
pub(crate) struct Login {
    pub(crate) secret: BindingSecret,
    pub(crate) grant: Signed<Grant>,
    pub(crate) kyc_response: Option<String>,
}

/// An enrolment whose key exists and is not yet certified.
pub(crate) struct Enrolment {
    pub(crate) ceremony: CeremonyId,
    pub(crate) login: Login,
    pub(crate) key: EnrolmentInitiated,
    pub(crate) generate: GenerateCertificate,
}

pub(crate) struct Key {
    pub(crate) username: Username,
    pub(crate) key_id: KeyId,
    pub(crate) certificate_id: CertificateId,
    pub(crate) certificate: Certificate,
}

pub(crate) const HASH: DocHash = DocHash([0x5a; 32]);

/// For a raw signature of [`HASH`], by a one-time P-256 key.
pub(crate) fn one_time_intent(user: &User) -> Intent {
    intent(
        &user.username,
        CertificateId::one_time(KeyAlgorithm::P256),
        SignatureType::Raw,
    )
}

fn intent(
    username: &Username,
    certificate_id: CertificateId,
    signature_type: SignatureType,
) -> Intent {
    Intent {
        username: username.clone(),
        certificate_id,
        asp: "demo-asp".parse().unwrap(),
        txn: "txn-1".parse().unwrap(),
        res_code: ResCode([1; 16]),
        documents: vec![Document {
            id: 1,
            hash: HASH,
            signature_type,
        }],
    }
}

impl Enrolment {
    fn new(
        ceremony: CeremonyId,
        username: Username,
        login: Login,
        key: EnrolmentInitiated,
    ) -> Self {
        let generate = GenerateCertificate {
            username,
            kyc_response: login.kyc_response.clone().unwrap(),
            csr: key.csr.clone(),
            attestation: key.attestation.clone(),
            validity_days: None,
        };
        Self {
            ceremony,
            login,
            key,
            generate,
        }
    }

    pub(crate) fn sign_once(&self, certificate: &Blob, hash: DocHash) -> SignOnce {
        SignOnce {
            key_id: self.key.key_id,
            certificate: certificate.clone(),
            documents: vec![ToSign {
                hash,
                signed_attributes: None,
            }],
        }
    }
}

impl Key {
    pub(crate) fn intent(&self, signature_type: SignatureType) -> Intent {
        intent(&self.username, self.certificate_id, signature_type)
    }

    pub(crate) fn perform(&self, session_token: SessionToken) -> PerformSigning {
        PerformSigning {
            username: self.username.clone(),
            certificate_id: self.certificate_id,
            session_token,
            documents: vec![ToSign {
                hash: HASH,
                signed_attributes: None,
            }],
        }
    }
}

impl Hostile {
    pub(crate) fn new(demo: &Demo) -> Self {
        Self::with_settings(demo, "kms.toml")
    }

    pub(crate) fn with_settings(demo: &Demo, file: &str) -> Self {
        let Settings { link, sam, kyc, ca } = muhar_files::load(&demo.path(file)).unwrap();
        let client = |(name, to)| (name, Client::new(name, &link, &to).unwrap());
        Self {
            clients: [("sam", sam), ("kyc", kyc), ("ca", ca)].map(client),
            sam_key: PublicKey::read(&demo.path("sam/identity.pem")).unwrap(),
            kyc_key: PublicKey::read(&demo.path("kyc/identity.pem")).unwrap(),
        }
    }

    pub(crate) fn call<O: Operation>(
        &self,
        ceremony: CeremonyId,
        request: O,
    ) -> Result<O::Reply, Code> {
        let (_, client) = self
            .clients
            .iter()
            .find(|(name, _)| O::PATH[1..].starts_with(name))
            .unwrap_or(&self.clients[0]);
        RUNTIME
            .block_on(client.call(ceremony, request))
            .inspect_err(|refusal| eprintln!("{}: {}", O::PATH, refusal.message))
            .map_err(|refusal| refusal.code)
    }

    /// Why the call was refused, or `None` if it was not.
    pub(crate) fn refusal<O: Operation>(&self, ceremony: CeremonyId, request: O) -> Option<Code> {
        self.call(ceremony, request).err()
    }

    pub(crate) fn try_login(
        &self,
        username: &Username,
        purpose: Purpose,
        pin: &str,
        otp: &str,
    ) -> Result<Login, Code> {
        self.log_in_with(username, purpose, pin, |login, _| {
            login.second = SecondFactor::Code(otp.parse().unwrap())
        })
    }

    /// `finish` gives the login its second factor, and any intent.
    pub(crate) fn log_in_with(
        &self,
        username: &Username,
        purpose: Purpose,
        pin: &str,
        finish: impl FnOnce(&mut KycLogin, &Nonce),
    ) -> Result<Login, Code> {
        let (secret, username) = (BindingSecret::random(), username.clone());
        let (ceremony, _, login) = self.seal_for_kyc(&username, |nonce| {
            let mut login = KycLogin::begin(
                username.clone(),
                purpose,
                secret.clone(),
                pin.parse().ok().as_ref(),
                nonce,
            );
            finish(&mut login, nonce);
            login
        })?;
        let AccountAuthenticated {
            grant,
            kyc_response,
            ..
        } = self.call(
            ceremony,
            AuthenticateAccount {
                username,
                login,
                new_pin: None,
                is_for_transaction: purpose.is_signing(),
                earlier: None,
            },
        )?;
        Ok(Login {
            secret,
            grant,
            kyc_response,
        })
    }

    /// A login for signing that rests on an earlier one's grant, sealed by whoever has `secret`.
    pub(crate) fn resume(
        &self,
        earlier: &Login,
        secret: &BindingSecret,
        intent: &Intent,
    ) -> Result<Login, Code> {
        let username = intent.username.clone();
        let (ceremony, _, login) = self.seal_for_kyc(&username, |nonce| KycLogin {
            intent: Some(intent.digest()),
            ..KycLogin::begin(username.clone(), Purpose::Sign, secret.clone(), None, nonce)
        })?;
        let authenticate = AuthenticateAccount {
            earlier: Some(earlier.grant.clone()),
            ..AuthenticateAccount::for_transaction(username, login)
        };
        Ok(Login {
            secret: secret.clone(),
            grant: self.call(ceremony, authenticate)?.grant,
            kyc_response: None,
        })
    }

    pub(crate) fn seal_for_kyc<C: Sealable>(
        &self,
        username: &Username,
        make: impl FnOnce(&Nonce) -> C,
    ) -> Result<(CeremonyId, Nonce, Envelope), Code> {
        let ceremony = CeremonyId::random();
        let Challenge {
            nonce,
            encryption_key,
            ..
        } = self.call(
            ceremony,
            InitiateAuthentication {
                username: username.clone(),
            },
        )?;
        Ok((
            ceremony,
            nonce,
            Envelope::seal(
                &make(&nonce),
                &encryption_key.verify(&self.kyc_key).unwrap(),
                &nonce,
            )
            .unwrap(),
        ))
    }

    /// Has the signer approve a one-time signature.
    pub(crate) fn approve_once(&self, user: &User, intent: &Intent) -> Login {
        let finish = |login: &mut KycLogin, _: &Nonce| {
            (login.second, login.intent) = (
                SecondFactor::Code(user.code().parse().unwrap()),
                Some(intent.digest()),
            )
        };
        self.log_in_with(&user.username, Purpose::SignOnce, &user.kyc_pin, finish)
            .unwrap()
    }

    pub(crate) fn make_one_time_key(
        &self,
        login: Login,
        intent: Intent,
    ) -> Result<Enrolment, Code> {
        let (ceremony, username) = (CeremonyId::random(), intent.username.clone());
        let key = self.call(
            ceremony,
            InitiateEnrolment {
                username: username.clone(),
                grant: login.grant.clone(),
                algorithm: KeyAlgorithm::P256,
                intent: Some(intent),
            },
        )?;
        Ok(Enrolment::new(ceremony, username, login, key))
    }

    pub(crate) fn login(&self, user: &User, purpose: Purpose) -> Login {
        self.try_login(&user.username, purpose, &user.kyc_pin, &user.code())
            .unwrap()
    }

    pub(crate) fn initiate(
        &self,
        ceremony: CeremonyId,
        user: &User,
        grant: &Signed<Grant>,
    ) -> Result<EnrolmentInitiated, Code> {
        let (username, grant) = (user.username.clone(), grant.clone());
        self.call(
            ceremony,
            InitiateEnrolment {
                username,
                grant,
                algorithm: KeyAlgorithm::P256,
                intent: None,
            },
        )
    }

    pub(crate) fn begin_enrolment(&self, user: &User) -> Enrolment {
        let (ceremony, login) = (CeremonyId::random(), self.login(user, Purpose::Enrol));
        let key = self.initiate(ceremony, user, &login.grant).unwrap();
        Enrolment::new(ceremony, user.username.clone(), login, key)
    }

    pub(crate) fn certify(&self, enrolment: &Enrolment) -> Blob {
        self.call(enrolment.ceremony, enrolment.generate.clone())
            .unwrap()
            .certificate
    }

    pub(crate) fn acceptance(
        &self,
        enrolment: &Enrolment,
        certificate: &Blob,
        secret: &BindingSecret,
        pin: &str,
    ) -> EnrolCertificate {
        let (username, key) = (enrolment.generate.username.clone(), &enrolment.key);
        let chosen = NewPin {
            username: username.clone(),
            secret: secret.clone(),
            certificate_id: CertificateId::of(certificate),
            pin: pin.parse().unwrap(),
        };
        let pin = Envelope::seal(
            &chosen,
            &key.encryption_key.verify(&self.sam_key).unwrap(),
            &key.nonce,
        );
        EnrolCertificate {
            username,
            key_id: key.key_id,
            certificate: certificate.clone(),
            pin: pin.unwrap(),
        }
    }

    pub(crate) fn enrol(&self, user: &User) -> Key {
        self.accept(&self.begin_enrolment(user))
    }

    pub(crate) fn accept(&self, enrolment: &Enrolment) -> Key {
        let certificate = self.certify(enrolment);
        let acceptance = self.acceptance(enrolment, &certificate, &enrolment.login.secret, PIN);
        let enrolled = self.call(enrolment.ceremony, acceptance).unwrap();
        self.call(
            enrolment.ceremony,
            ConfirmCertificate {
                receipt: enrolled.receipt,
            },
        )
        .unwrap();
        Key {
            username: enrolled.username,
            key_id: enrolment.key.key_id,
            certificate_id: enrolled.certificate_id,
            certificate: Certificate::from_der(&certificate).unwrap(),
        }
    }

    /// Fetches a nonce, and has the signer approve the intent with it.
    pub(crate) fn approval(
        &self,
        key: &Key,
        intent: Intent,
        pin: &str,
        login: Option<&Login>,
    ) -> (CeremonyId, AuthenticateSigner) {
        self.try_approval(key, intent, pin, login).unwrap()
    }

    fn try_approval(
        &self,
        key: &Key,
        intent: Intent,
        pin: &str,
        login: Option<&Login>,
    ) -> Result<(CeremonyId, AuthenticateSigner), Code> {
        let (ceremony, username) = (CeremonyId::random(), intent.username.clone());
        let initiate = InitiateSigning {
            username,
            certificate_id: intent.certificate_id,
        };
        let Challenge {
            nonce,
            encryption_key,
            ..
        } = self.call(ceremony, initiate)?;
        let secret = login.map_or_else(BindingSecret::random, |login| login.secret.clone());
        let proof = PinProof::new(&pin.parse().unwrap(), &key.key_id, &nonce, &intent, secret);
        let proof = Envelope::seal(
            &proof,
            &encryption_key.verify(&self.sam_key).unwrap(),
            &nonce,
        )
        .unwrap();
        Ok((
            ceremony,
            AuthenticateSigner {
                intent,
                proof,
                grant: login.map(|login| login.grant.clone()),
            },
        ))
    }

    /// For a raw signature of [`HASH`], at a trusted third party.
    pub(crate) fn authenticate(&self, key: &Key, pin: &str) -> Result<SessionToken, Code> {
        let (ceremony, request) =
            self.try_approval(key, key.intent(SignatureType::Raw), pin, None)?;
        Ok(self.call(ceremony, request)?.session_token)
    }

    /// All three steps, and a check of the signature.
    pub(crate) fn sign(&self, key: &Key, pin: &str) -> Result<(), Code> {
        let signed = self.call(
            CeremonyId::random(),
            key.perform(self.authenticate(key, pin)?),
        )?;
        key.certificate
            .public_key()
            .verify(HashAlgorithm::Sha256, &HASH.0, &signed.signatures[0])
            .unwrap();
        Ok(())
    }

    /// Fetches a nonce, and has the login's client seal its request with it.
    pub(crate) fn key_request(
        &self,
        key: &Key,
        login: &Login,
        action: impl FnOnce(&Nonce, &Digest) -> KeyAction,
    ) -> (CeremonyId, ManageKey) {
        self.key_request_with(key, login, PasskeyPart::default(), action)
    }

    pub(crate) fn key_request_with(
        &self,
        key: &Key,
        login: &Login,
        passkeys: PasskeyPart,
        action: impl FnOnce(&Nonce, &Digest) -> KeyAction,
    ) -> (CeremonyId, ManageKey) {
        let (ceremony, username, certificate_id) = (
            CeremonyId::random(),
            key.username.clone(),
            key.certificate_id,
        );
        let challenge = self
            .call(
                ceremony,
                InitiateSigning {
                    username: username.clone(),
                    certificate_id,
                },
            )
            .unwrap();
        let asked = KeyRequest {
            username: username.clone(),
            secret: login.secret.clone(),
            certificate_id,
            action: action(&challenge.nonce, &login.secret.binding()),
        };
        let request = Envelope::seal(
            &WithPasskey(asked, passkeys),
            &challenge.encryption_key.verify(&self.sam_key).unwrap(),
            &challenge.nonce,
        )
        .unwrap();
        (
            ceremony,
            ManageKey {
                username,
                certificate_id,
                grant: login.grant.clone(),
                request,
            },
        )
    }
}
