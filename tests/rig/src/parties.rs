//! Those whom a charter names, and a signer's authenticator. All are fictitious.

use jiff::{SignedDuration, Timestamp};
use muhar_custody::{KeyBackup, OfficerKey, Terms, Trust};
use muhar_pki::{
    Certificate, CertificateDraft, KeyAlgorithm, PrivateKey, PublicKey, Role, attribute, sha256,
};
use muhar_protocol::{Assertion, Blob, Digest, Hosting, Passkey, Signed, Statement, Unsigned};
use serde_json::json;

pub struct Parties {
    pub kyc: PrivateKey,
    pub issuer: Certificate,
    pub officers: Vec<OfficerKey>,
    ca: PrivateKey,
}

pub struct Authenticator(PrivateKey);

fn new_key() -> PrivateKey {
    PrivateKey::generate(KeyAlgorithm::P256).unwrap()
}

fn issue(
    role: Role<'_>,
    key: &PublicKey,
    ca: &PrivateKey,
    issuer: Option<&Certificate>,
    now: Timestamp,
    hours: i64,
) -> Certificate {
    let subject = muhar_pki::name(&[(attribute::CN, "Example")]).unwrap();
    let draft = CertificateDraft::new(
        role,
        subject,
        key,
        issuer,
        now,
        now + SignedDuration::from_hours(hours),
    )
    .unwrap();
    let signature = ca.sign(&draft.digest().unwrap()).unwrap();
    draft.finish(&signature).unwrap()
}

impl Parties {
    /// With five officers, of whom the terms name the first three.
    pub fn new(now: Timestamp) -> Self {
        let (kyc, ca) = (new_key(), new_key());
        let officer =
            |number| OfficerKey::generate(format!("officer{number}").parse().unwrap()).unwrap();
        let issuer = issue(Role::IssuingCa, ca.public_key(), &ca, None, now, 100_000);
        Self {
            kyc,
            issuer,
            officers: (0..5).map(officer).collect(),
            ca,
        }
    }

    pub fn terms(&self) -> Terms {
        let issuer = Blob(self.issuer.der().into());
        let trust = Trust {
            hosting: Hosting::Ttp,
            kyc_key: Blob(self.kyc.public_key().to_der()),
            ca_certificate: issuer.clone(),
            kms_certificates: vec![issuer],
            require_passkey: false,
            other_ca_certificates: Vec::new(),
            ra_certificates: Vec::new(),
            next_kyc_key: None,
            kyc_successions: Vec::new(),
        };
        let officers = self.officers[..3]
            .iter()
            .map(|key| key.officer.clone())
            .collect();
        Terms {
            threshold: 2,
            officers,
            key_backup: KeyBackup::Officers,
            trust: Some(trust),
        }
    }

    /// For a day.
    pub fn certify(&self, key: &PublicKey, now: Timestamp) -> Certificate {
        issue(Role::Subscriber, key, &self.ca, Some(&self.issuer), now, 24)
    }

    /// As the KYC service.
    pub fn state<T: Statement>(&self, statement: &T) -> Signed<T> {
        sign(&self.kyc, statement)
    }

    pub fn state_as_ca<T: Statement>(&self, statement: &T) -> Signed<T> {
        sign(&self.ca, statement)
    }
}

fn sign<T: Statement>(key: &PrivateKey, statement: &T) -> Signed<T> {
    let unsigned = Unsigned::new(statement);
    let signature = key.sign(&unsigned.digest()).unwrap();
    unsigned.finish(signature)
}

impl Default for Authenticator {
    fn default() -> Self {
        Self(new_key())
    }
}

impl Authenticator {
    pub fn passkey(&self) -> Passkey {
        Passkey {
            key: Blob(self.0.public_key().to_der()),
            domain: "esp.example".into(),
            origin: "https://esp.example".into(),
        }
    }

    /// `edit` may change the client data and the authenticator's, before they are signed.
    pub fn assert(
        &self,
        challenge: &Digest,
        edit: impl FnOnce(&mut serde_json::Value, &mut Vec<u8>),
    ) -> Assertion {
        let standard = json!(Blob(challenge.0.into()));
        let challenge = standard
            .as_str()
            .unwrap()
            .replace('+', "-")
            .replace('/', "_")
            .replace('=', "");
        let mut client = json!({ "type": "webauthn.get", "challenge": challenge, "origin": self.passkey().origin });
        let mut data = [
            &sha256(self.passkey().domain.as_bytes())[..],
            &[0b101, 0, 0, 0, 0],
        ]
        .concat();
        edit(&mut client, &mut data);
        let client = client.to_string().into_bytes();
        let signature = self
            .0
            .sign(&sha256(&[&data[..], &sha256(&client)].concat()))
            .unwrap();
        Assertion {
            client_data: Blob(client),
            authenticator_data: Blob(data),
            signature: Blob(signature),
        }
    }
}
