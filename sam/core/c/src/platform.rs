//! The `Platform` trait, as calls to `muhar_platform`.

use alloc::format;
use alloc::string::{String, ToString};
use alloc::vec::Vec;

use jiff::Timestamp;
use muhar_portable::api::{Code, Refusal};
use muhar_portable::custody::{KeyKind, KeyName, KeyRecord, Terms};
use muhar_portable::{Blob, Crypto, Digest, Envelope, Secret, SharedSecret, Suite};
use muhar_sam_core::{Memory, Platform};
use muhar_x509::KeyAlgorithm;
use zeroize::Zeroizing;

use crate::ffi;

type Result<T> = core::result::Result<T, Refusal>;

/// In the header's order.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Call {
    Now,
    Random,
    ReadNvram,
    WriteNvram,
    Terms,
    Encrypt,
    Decrypt,
    AgreeOnce,
    Verify,
    Holds,
    CreateKey,
    RestoreKey,
    CheckKey,
    DestroyKey,
    PublicKey,
    Sign,
    Seal,
    Open,
    Agree,
    Generate,
    SignWrapped,
    Rewrap,
}

pub(crate) struct Foreign;

impl Call {
    fn with(self, arguments: &[&[u8]]) -> Result<[Zeroizing<Vec<u8>>; 3]> {
        match ffi::call(self as _, arguments) {
            (0, results) => Ok(results),
            (1, _) => Err(Code::Tampered.because(format!("{self:?} was given something unsound"))),
            _ => Err(Code::Unavailable.because(format!("the platform failed at {self:?}"))),
        }
    }

    /// For one result that is no secret.
    fn gives(self, arguments: &[&[u8]]) -> Result<Vec<u8>> {
        Ok(self.with(arguments)?[0].to_vec())
    }

    /// For a call that must not fail. If it does, the core halts.
    fn surely(self, arguments: &[&[u8]]) -> Zeroizing<Vec<u8>> {
        let [first, ..] = self.with(arguments).expect("the header forbids it to fail");
        first
    }
}

fn label(name: KeyName) -> Vec<u8> {
    name.to_string().into()
}

fn kind_name(kind: KeyKind) -> &'static [u8] {
    match kind {
        KeyKind::Wrapping => b"AES-256-wrapping",
        KeyKind::Sealing => b"AES-256-sealing",
        KeyKind::Transport => b"P-256-transport",
        KeyKind::Signing(_) => b"P-256-signing",
    }
}

fn algorithm_name(algorithm: KeyAlgorithm) -> &'static [u8] {
    match algorithm {
        KeyAlgorithm::P256 => b"p256",
        KeyAlgorithm::Rsa2048 => b"rsa2048",
        KeyAlgorithm::Rsa3072 => b"rsa3072",
    }
}

impl Platform for Foreign {
    fn now(&self) -> Timestamp {
        let count = Call::Now.surely(&[])[..].try_into().map(i64::from_be_bytes);
        count
            .ok()
            .and_then(|count| Timestamp::from_millisecond(count).ok())
            .expect("the header says what a time is")
    }

    fn with_memory<T>(&self, change: impl FnOnce(&mut Memory) -> T) -> T {
        ffi::with_memory(change)
    }

    fn read_nvram(&self) -> Result<Vec<u8>> {
        Call::ReadNvram.gives(&[])
    }

    fn write_nvram(&self, bytes: &[u8]) {
        Call::WriteNvram.surely(&[bytes]);
    }

    fn terms(&self) -> Result<Terms> {
        serde_json::from_slice(&Call::Terms.gives(&[])?)
            .map_err(|_| Code::Unavailable.because("the keeper's terms are malformed"))
    }

    fn holds(&self, name: KeyName) -> Result<bool> {
        Ok(Call::Holds.gives(&[&label(name)])? == [1])
    }

    fn create_key(
        &self,
        name: KeyName,
        kind: KeyKind,
        recovery: Option<&Secret>,
    ) -> Result<KeyRecord> {
        let recovery = recovery.map_or(&[][..], |secret| &**secret);
        let [check_value, witness, copy] =
            Call::CreateKey.with(&[&label(name), kind_name(kind), recovery])?;
        Ok(KeyRecord {
            check_value: String::from_utf8_lossy(&check_value).into(),
            witness: Blob(witness.to_vec()),
            copy: (!copy.is_empty()).then(|| Blob(copy.to_vec())),
        })
    }

    fn restore_key(
        &self,
        name: KeyName,
        kind: KeyKind,
        record: &KeyRecord,
        recovery: &Secret,
    ) -> Result<()> {
        let copy = record.copy.as_deref().unwrap_or_default();
        Call::RestoreKey
            .with(&[
                &label(name),
                kind_name(kind),
                &record.witness,
                copy,
                &**recovery,
            ])
            .map(drop)
    }

    fn check_key(&self, name: KeyName, kind: KeyKind, record: &KeyRecord) -> Result<()> {
        Call::CheckKey
            .with(&[&label(name), kind_name(kind), &record.witness])
            .map(drop)
    }

    fn destroy_key(&self, name: KeyName) -> Result<bool> {
        Ok(Call::DestroyKey.gives(&[&label(name)])? == [1])
    }

    fn public_key(&self, name: KeyName) -> Result<Vec<u8>> {
        Call::PublicKey.gives(&[&label(name)])
    }

    fn sign(&self, name: KeyName, digest: &[u8; 32]) -> Result<Vec<u8>> {
        Call::Sign.gives(&[&label(name), digest])
    }

    fn seal(&self, name: KeyName, context: &Digest, text: &[u8]) -> Result<Vec<u8>> {
        Call::Seal.gives(&[&label(name), &context.0, text])
    }

    fn open(&self, name: KeyName, context: &Digest, sealed: &[u8]) -> Result<Zeroizing<Vec<u8>>> {
        Call::Open
            .with(&[&label(name), &context.0, sealed])
            .map(|[text, ..]| text)
    }

    /// Firmware has the ECDH's result to hand, so it needs no second suite.
    fn suite(&self) -> Result<Suite> {
        Ok(Suite::Hpke)
    }

    fn agree(&self, name: KeyName, envelope: &Envelope) -> Result<SharedSecret> {
        let [x, ..] = Call::Agree.with(&[
            &label(name.at(envelope.key_version())),
            envelope.sender_point(),
        ])?;
        Ok(SharedSecret::new(&x))
    }

    fn generate(&self, wrapping: KeyName, algorithm: KeyAlgorithm) -> Result<(Vec<u8>, Vec<u8>)> {
        let [public, wrapped, _] =
            Call::Generate.with(&[&label(wrapping), algorithm_name(algorithm)])?;
        Ok((public.to_vec(), wrapped.to_vec()))
    }

    fn sign_wrapped(
        &self,
        algorithm: KeyAlgorithm,
        wrapped: &[u8],
        digests: &[[u8; 32]],
    ) -> Result<Vec<Vec<u8>>> {
        let sign = |digest: &[u8; 32]| {
            Call::SignWrapped.gives(&[algorithm_name(algorithm), wrapped, digest])
        };
        digests.iter().map(sign).collect()
    }

    fn rewrap(
        &self,
        wrapping: KeyName,
        algorithm: KeyAlgorithm,
        wrapped: &[u8],
    ) -> Result<Vec<u8>> {
        Call::Rewrap.gives(&[&label(wrapping), algorithm_name(algorithm), wrapped])
    }
}

impl Crypto for Foreign {
    fn fill_random(&self, bytes: &mut [u8]) {
        bytes.copy_from_slice(&Call::Random.surely(&[&(bytes.len() as u32).to_be_bytes()]));
    }

    fn encrypt(&self, key: &[u8; 32], iv: &[u8; 12], associated: &[u8], text: &[u8]) -> Vec<u8> {
        core::mem::take(&mut Call::Encrypt.surely(&[key, iv, associated, text]))
    }

    fn decrypt(
        &self,
        key: &[u8; 32],
        iv: &[u8; 12],
        associated: &[u8],
        sealed: &[u8],
    ) -> Option<Zeroizing<Vec<u8>>> {
        Call::Decrypt
            .with(&[key, iv, associated, sealed])
            .ok()
            .map(|[text, ..]| text)
    }

    fn agree_once(&self, point: &[u8]) -> Option<(Vec<u8>, Secret)> {
        let [own, x, _] = Call::AgreeOnce.with(&[point]).ok()?;
        Some((own.to_vec(), Secret::new(x[..].try_into().ok()?)))
    }

    fn verify(&self, key: &[u8], digest: &[u8], signature: &[u8]) -> bool {
        Call::Verify.with(&[key, digest, signature]).is_ok()
    }
}
