//! The platform of the SAM's core, on a PKCS#11 token. Both forms of the SAM use it.

use jiff::Timestamp;
use muhar_hsm::{Device, Error, Trial};
use muhar_pki::KeyAlgorithm;
use muhar_protocol::api::{Code, Refusal};
use muhar_protocol::custody::{KeyKind, KeyName, KeyRecord, Terms};
use muhar_protocol::{Crypto, Digest, Envelope, Secret, SharedSecret, Software, Suite};
use muhar_sam_core::{Memory, Platform, keys};
use parking_lot::Mutex;
use zeroize::Zeroizing;

type Result<T> = std::result::Result<T, Refusal>;

/// What a device has, and a single process has not. [`Platform`] says what each call must do.
pub trait Board: Sync {
    fn read_nvram(&self) -> Result<Vec<u8>>;
    fn write_nvram(&self, bytes: &[u8]);
    fn terms(&self) -> Result<Terms>;
}

/// For the length of one call to the core.
pub struct Pkcs11<'a> {
    /// A call that needs no key need not wait for one.
    pub session: Option<&'a Device>,
    pub memory: &'a Mutex<Memory>,
    pub board: Option<&'a dyn Board>,
}

impl Pkcs11<'_> {
    fn session(&self) -> Result<&Device> {
        self.session
            .ok_or_else(|| Code::BadRequest.because("that command needs the token"))
    }

    fn board(&self) -> Result<&dyn Board> {
        self.board
            .ok_or_else(|| Code::NotOffered.because("this SAM is not in a device"))
    }
}

/// A signer is told only that the HSM failed. Whoever manages its keys is told why.
fn about(name: KeyName) -> impl Fn(Error) -> Refusal {
    move |error| {
        tracing::error!("HSM: {name}: {error}");
        Code::Unavailable.because(format!(
            "the device's token cannot make or use {name}: {error}"
        ))
    }
}

impl Platform for Pkcs11<'_> {
    fn now(&self) -> Timestamp {
        Timestamp::now()
    }

    fn with_memory<T>(&self, change: impl FnOnce(&mut Memory) -> T) -> T {
        change(&mut self.memory.lock())
    }

    fn read_nvram(&self) -> Result<Vec<u8>> {
        self.board()?.read_nvram()
    }

    fn write_nvram(&self, bytes: &[u8]) {
        self.board
            .expect("only what has read NVRAM writes it")
            .write_nvram(bytes);
    }

    fn terms(&self) -> Result<Terms> {
        self.board()?.terms()
    }

    fn holds(&self, name: KeyName) -> Result<bool> {
        self.session()?.holds(name).map_err(about(name))
    }

    fn create_key(
        &self,
        name: KeyName,
        kind: KeyKind,
        recovery: Option<&Secret>,
    ) -> Result<KeyRecord> {
        let session = self.session()?;
        let create = || {
            // So that no copy is made that another token would not open.
            if recovery.is_some() && kind == KeyKind::Wrapping {
                session.attempt(Trial::ImportRecoveryKey)?;
            }
            let recovery = recovery.map(|secret| session.import_recovery_key(secret));
            session.create_key(name, kind, recovery.transpose()?.as_ref())
        };
        create().map_err(about(name))
    }

    fn restore_key(
        &self,
        name: KeyName,
        kind: KeyKind,
        record: &KeyRecord,
        recovery: &Secret,
    ) -> Result<()> {
        let session = self.session()?;
        let recovery = session.import_recovery_key(recovery).map_err(about(name))?;
        session
            .restore_key(name, kind, record, &recovery)
            .map_err(about(name))
    }

    fn check_key(&self, name: KeyName, kind: KeyKind, record: &KeyRecord) -> Result<()> {
        self.session()?
            .check_key(name, kind, record)
            .map_err(about(name))
    }

    fn destroy_key(&self, name: KeyName) -> Result<bool> {
        self.session()?.destroy(name).map_err(about(name))
    }

    fn public_key(&self, name: KeyName) -> Result<Vec<u8>> {
        Ok(self
            .session()?
            .public_key(name)
            .map_err(about(name))?
            .to_der())
    }

    fn sign(&self, name: KeyName, digest: &[u8; 32]) -> Result<Vec<u8>> {
        Ok(self.session()?.sign(name, digest)?)
    }

    fn seal(&self, name: KeyName, context: &Digest, text: &[u8]) -> Result<Vec<u8>> {
        Ok(self.session()?.seal(name, context, text)?)
    }

    fn open(&self, name: KeyName, context: &Digest, sealed: &[u8]) -> Result<Zeroizing<Vec<u8>>> {
        Ok(self.session()?.open(name, context, sealed)?)
    }

    fn suite(&self) -> Result<Suite> {
        Ok(self.session()?.suite()?)
    }

    fn agree(&self, name: KeyName, envelope: &Envelope) -> Result<SharedSecret> {
        Ok(self.session()?.agree(name, envelope)?)
    }

    fn generate(&self, wrapping: KeyName, algorithm: KeyAlgorithm) -> Result<(Vec<u8>, Vec<u8>)> {
        let (public, wrapped) = self.session()?.generate_wrapped(wrapping, algorithm)?;
        Ok((public.to_der(), wrapped))
    }

    fn sign_wrapped(
        &self,
        algorithm: KeyAlgorithm,
        wrapped: &[u8],
        digests: &[[u8; 32]],
    ) -> Result<Vec<Vec<u8>>> {
        let key = self.session()?.unwrap(keys::WRAPPING, algorithm, wrapped)?;
        digests.iter().map(|digest| Ok(key.sign(digest)?)).collect()
    }

    fn rewrap(
        &self,
        wrapping: KeyName,
        algorithm: KeyAlgorithm,
        wrapped: &[u8],
    ) -> Result<Vec<u8>> {
        Ok(self.session()?.rewrap(wrapping, algorithm, wrapped)?)
    }
}

impl Crypto for Pkcs11<'_> {
    fn fill_random(&self, bytes: &mut [u8]) {
        Software.fill_random(bytes);
    }

    fn encrypt(&self, key: &[u8; 32], iv: &[u8; 12], associated: &[u8], text: &[u8]) -> Vec<u8> {
        Software.encrypt(key, iv, associated, text)
    }

    fn decrypt(
        &self,
        key: &[u8; 32],
        iv: &[u8; 12],
        associated: &[u8],
        sealed: &[u8],
    ) -> Option<Zeroizing<Vec<u8>>> {
        Software.decrypt(key, iv, associated, sealed)
    }

    fn agree_once(&self, point: &[u8]) -> Option<(Vec<u8>, Secret)> {
        Software.agree_once(point)
    }

    fn verify(&self, key: &[u8], digest: &[u8], signature: &[u8]) -> bool {
        Software.verify(key, digest, signature)
    }
}
