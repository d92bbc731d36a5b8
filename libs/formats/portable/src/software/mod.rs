//! For a program with an operating system: [`Crypto`] on AWS-LC, short ways to use it, and
//! what only clients and the other services do with these formats.

mod agreement;
mod credentials;

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use anyhow::{Context, Result};
use aws_lc_rs::aead::{self, AES_256_GCM, Aad, LessSafeKey, UnboundKey};
use aws_lc_rs::agreement::{ECDH_P256, PrivateKey, UnparsedPublicKey, agree};
use jiff::Timestamp;
use muhar_pki::{Certificate, HashAlgorithm, PublicKey};
use zeroize::Zeroizing;

pub use self::agreement::SealedSeed;
pub use crate::custody::software::Chain;
use crate::custody::{KeyRecord, Officer, Terms, Trust};
use crate::key_schedule::hkdf;
use crate::refusal::{Code, LAST_WRONG_PIN, Refusal};
use crate::{
    BindingSecret, Credential, Crypto, Entry, Envelope, Event, Factor, Intent, Invalid, KeyId,
    Nonce, Pin, PinProof, Purpose, Sealable, Secret, Sender, SharedSecret, Signed, Statement,
    TransportKey, Unsigned, Username, Verifier, secret_bytes,
};

pub struct Software;

impl Crypto for Software {
    fn fill_random(&self, bytes: &mut [u8]) {
        aws_lc_rs::rand::fill(bytes).expect("AWS-LC aborts rather than return weak randomness");
    }

    fn encrypt(&self, key: &[u8; 32], iv: &[u8; 12], associated: &[u8], text: &[u8]) -> Vec<u8> {
        let (iv, mut text) = (aead::Nonce::assume_unique_for_key(*iv), text.to_vec());
        let tag = aes_gcm(key).seal_in_place_separate_tag(iv, Aad::from(associated), &mut text);
        text.extend(
            tag.expect("the plaintext is far below GCM's limit")
                .as_ref(),
        );
        text
    }

    fn decrypt(
        &self,
        key: &[u8; 32],
        iv: &[u8; 12],
        associated: &[u8],
        sealed: &[u8],
    ) -> Option<Zeroizing<Vec<u8>>> {
        let (iv, mut text) = (
            aead::Nonce::assume_unique_for_key(*iv),
            Zeroizing::new(sealed.to_vec()),
        );
        let opened = aes_gcm(key).open_in_place(iv, Aad::from(associated), &mut text);
        let length = opened.ok()?.len();
        text.truncate(length);
        Some(text)
    }

    fn agree_once(&self, point: &[u8]) -> Option<(Vec<u8>, Secret)> {
        let own = PrivateKey::generate(&ECDH_P256).ok()?;
        let peer = UnparsedPublicKey::new(&ECDH_P256, point);
        let agreed = agree(&own, peer, (), |agreed| agreed.try_into().map_err(drop));
        Some((
            own.compute_public_key().ok()?.as_ref().into(),
            Secret::new(agreed.ok()?),
        ))
    }

    fn verify(&self, key: &[u8], digest: &[u8], signature: &[u8]) -> bool {
        let hash = match digest.len() {
            48 => HashAlgorithm::Sha384,
            64 => HashAlgorithm::Sha512,
            _ => HashAlgorithm::Sha256,
        };
        PublicKey::from_der(key).is_ok_and(|key| key.verify(hash, digest, signature).is_ok())
    }
}

macro_rules! with_random {
    ($($name:ident),*) => {
        $(impl crate::$name {
            pub fn random() -> Self {
                Self(Software.random_bytes())
            }
        })*
    };
}

with_random!(BindingSecret, SessionToken, Nonce, Digest, DocHash);
with_random!(CeremonyId, CertificateId, GrantId, KeyId, OrderId, ResCode);

fn aes_gcm(key: &[u8; 32]) -> LessSafeKey {
    LessSafeKey::new(UnboundKey::new(&AES_256_GCM, key).expect("the key has 32 bytes"))
}

impl<C: Sealable> Sender<C> {
    pub fn new(recipient: &TransportKey) -> Result<Self, Invalid> {
        Self::using(&Software, recipient)
    }

    pub fn seal(self, credential: &C, nonce: &Nonce) -> Envelope {
        self.seal_using(&Software, credential, nonce)
    }
}

impl Envelope {
    pub fn seal<C: Sealable>(
        credential: &C,
        recipient: &TransportKey,
        nonce: &Nonce,
    ) -> Result<Self, Invalid> {
        Ok(Sender::new(recipient)?.seal(credential, nonce))
    }

    pub fn open<C: Credential>(
        &self,
        shared: &SharedSecret,
        recipient: &TransportKey,
        nonce: &Nonce,
    ) -> Option<C> {
        self.open_using(&Software, shared, recipient, nonce)
    }
}

impl<T> Unsigned<T> {
    /// For the few statements whose readers expect no signature.
    pub fn leave(self) -> Signed<T> {
        self.0
    }
}

impl<T: Statement> Signed<T> {
    pub fn verify(&self, signer: &PublicKey) -> Option<T> {
        let verified = signer.verify(HashAlgorithm::Sha256, &self.digest(), &self.signature);
        verified.ok().and_then(|()| self.unverified())
    }
}

impl Entry {
    /// For what is done on the service's own host: a command, a start, a stop.
    pub fn by_operator(event: Event) -> Self {
        Self::new(event, "operator", Timestamp::now())
    }

    /// For what a restore does again, which was first done at that time.
    pub fn by_catch_up(event: Event, effective: Timestamp) -> Self {
        Self::new(event, "catch-up", Timestamp::now()).effective(effective)
    }
}

impl KeyRecord {
    pub fn public_key(&self) -> Option<PublicKey> {
        PublicKey::from_der(&self.witness).ok()
    }
}

impl Trust {
    /// The KYC service's key, the issuing CA and the KMSs.
    pub fn parse(&self) -> Result<(PublicKey, Certificate, Vec<Certificate>)> {
        let kyc_key = PublicKey::from_der(&self.kyc_key).context("sam.kyc_key")?;
        let issuer = Certificate::from_der(&self.ca_certificate).context("sam.ca_certificate")?;
        let clients = self.kms_certificates.iter();
        let clients: Result<_, _> = clients.map(|der| Certificate::from_der(der)).collect();
        Ok((kyc_key, issuer, clients.context("sam.kms_certificates")?))
    }
}

impl Pin {
    /// What the KYC service keeps in place of an account's PIN.
    pub fn account_verifier(&self, account: &Username) -> Verifier {
        let salt = account.as_str().as_bytes();
        Verifier(*hkdf(salt, self.as_bytes(), b"muhar/1 kyc pin"))
    }

    pub fn hash(&self) -> PinHash {
        PinHash(muhar_x509::sha256(self.as_bytes()))
    }
}

secret_bytes!(
    /// The SHA-256 of a PIN or a code, as eSign 3.3, 4.4.2 wants it. It is as secret as they are.
    PinHash
);

impl PinHash {
    pub fn of(text: &str) -> Self {
        Self(muhar_x509::sha256(text.as_bytes()))
    }

    /// `hash(txn + hash(pin))`, with the inner hash as lower-case hex.
    pub fn for_txn(&self, txn: &str) -> Self {
        let joined = Zeroizing::new([txn, &self.reveal()].concat());
        Self::of(&joined)
    }

    pub fn reveal(&self) -> Zeroizing<String> {
        hex::encode(self.0).into()
    }
}

impl PinProof {
    pub fn new(
        pin: &Pin,
        key: &KeyId,
        nonce: &Nonce,
        intent: &Intent,
        secret: BindingSecret,
    ) -> Self {
        let intent = intent.digest();
        Self {
            secret,
            proof: pin.key_verifier(key).prove(nonce, &intent),
            intent,
        }
    }
}

impl Terms {
    /// From 1. It is the x of the officer's share.
    pub fn number(&self, officer: &Officer) -> Result<u8> {
        let mut numbered = self.officers.iter().zip(1..);
        let number = numbered.find_map(|(known, number)| (known == officer).then_some(number));
        let name = &officer.name;
        number.with_context(|| format!("this key of {name} is not one of the charter's officers'"))
    }
}

impl Purpose {
    pub fn is_signing(self) -> bool {
        matches!(self, Self::Sign | Self::SignOnce)
    }
}

impl Factor {
    pub fn as_str(self) -> &'static str {
        self.into()
    }
}

impl Refusal {
    /// Whether the key was locked already, or this very attempt has locked it.
    pub fn leaves_key_locked(&self) -> bool {
        self.code == Code::Locked || self.message == LAST_WRONG_PIN
    }
}
