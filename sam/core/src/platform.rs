//! All that the core knows of the world. `docs/porting.md` says what each call must keep to.

use alloc::vec::Vec;

use jiff::Timestamp;
use muhar_portable::custody::{KeyKind, KeyName, KeyRecord, Terms};
use muhar_portable::{
    Crypto, Digest, Envelope, Secret, SharedSecret, Signed, Statement, Suite, Unsigned,
};
use muhar_x509::KeyAlgorithm;
use zeroize::Zeroizing;

use crate::{Memory, Result};

/// The master keys, at their first version.
pub mod keys {
    use super::{KeyAlgorithm::P256, KeyKind, KeyName};

    pub const WRAPPING: KeyName = KeyName::first("sam-wrapping");
    pub const SEALING: KeyName = KeyName::first("sam-sealing");
    pub const TRANSPORT: KeyName = KeyName::first("sam-transport");
    pub const IDENTITY: KeyName = KeyName::first("sam-identity");
    /// Seals a device's head.
    pub(crate) const LOG_SEALING: KeyName = KeyName::first("log-sealing");
    /// Signs the charter, and a device's checkpoints.
    pub(crate) const STANDBY: KeyName = KeyName::first("log-standby");

    pub const ROTATING: [KeyName; 3] = [WRAPPING, SEALING, TRANSPORT];
    /// How many of [`ALL`] are not the log's.
    pub(crate) const OWN: usize = 4;
    /// Those that rotate, then the SAM's other one, then the log's.
    pub const ALL: [(KeyName, KeyKind); 6] = [
        (WRAPPING, KeyKind::Wrapping),
        (SEALING, KeyKind::Sealing),
        (TRANSPORT, KeyKind::Transport),
        (IDENTITY, KeyKind::Signing(P256)),
        (LOG_SEALING, KeyKind::Sealing),
        (STANDBY, KeyKind::Signing(P256)),
    ];
}

/// No call gives out a private or a master key (I4). Public keys are DER `SubjectPublicKeyInfo`.
///
/// A sealed or wrapped value has its master key's version in bytes 1 to 4, big-endian. It is opened
/// under that version, whichever the call names.
pub trait Platform: Crypto {
    fn now(&self) -> Timestamp;
    /// Lends the one [`Memory`] to one caller at a time. The closure may read NVRAM, draw random bytes
    /// and encrypt. It uses no key of the token's, so a token that hangs holds up no other command.
    fn with_memory<T>(&self, change: impl FnOnce(&mut Memory) -> T) -> T;
    /// What was last written, or nothing.
    fn read_nvram(&self) -> Result<Vec<u8>>;
    /// Wholly or not at all, and durably. If it cannot be sure, it must halt.
    fn write_nvram(&self, bytes: &[u8]);
    /// What the device's own keeper has said of its officers. It counts only while the device is blank.
    fn terms(&self) -> Result<Terms>;

    fn holds(&self, name: KeyName) -> Result<bool>;
    /// With a recovery key, the record has a copy that is wrapped under it.
    fn create_key(
        &self,
        name: KeyName,
        kind: KeyKind,
        recovery: Option<&Secret>,
    ) -> Result<KeyRecord>;
    /// It leaves a key that is there already.
    fn restore_key(
        &self,
        name: KeyName,
        kind: KeyKind,
        record: &KeyRecord,
        recovery: &Secret,
    ) -> Result<()>;
    fn check_key(&self, name: KeyName, kind: KeyKind, record: &KeyRecord) -> Result<()>;
    /// Gives whether there was one.
    fn destroy_key(&self, name: KeyName) -> Result<bool>;
    fn public_key(&self, name: KeyName) -> Result<Vec<u8>>;

    fn sign(&self, name: KeyName, digest: &[u8; 32]) -> Result<Vec<u8>>;
    fn seal(&self, name: KeyName, context: &Digest, text: &[u8]) -> Result<Vec<u8>>;
    /// Refuses with `Tampered` what was not sealed with this context.
    fn open(&self, name: KeyName, context: &Digest, sealed: &[u8]) -> Result<Zeroizing<Vec<u8>>>;
    fn suite(&self) -> Result<Suite>;
    /// ECDH between an envelope's sender and the version of this key that it names.
    fn agree(&self, name: KeyName, envelope: &Envelope) -> Result<SharedSecret>;

    /// Makes a subscriber's key. Gives the public key, and the private key wrapped.
    fn generate(&self, wrapping: KeyName, algorithm: KeyAlgorithm) -> Result<(Vec<u8>, Vec<u8>)>;
    /// Unwraps, signs each SHA-256 digest, and destroys the unwrapped key.
    fn sign_wrapped(
        &self,
        algorithm: KeyAlgorithm,
        wrapped: &[u8],
        digests: &[[u8; 32]],
    ) -> Result<Vec<Vec<u8>>>;
    /// Moves a wrapped key under this version of the wrapping key, if it is not there.
    fn rewrap(&self, wrapping: KeyName, algorithm: KeyAlgorithm, wrapped: &[u8])
    -> Result<Vec<u8>>;
}

pub(crate) fn state<T: Statement>(
    platform: &impl Platform,
    key: KeyName,
    statement: &T,
) -> Result<Signed<T>> {
    let unsigned = Unsigned::new(statement);
    let signature = platform.sign(key, &unsigned.digest())?;
    Ok(unsigned.finish(signature))
}
