//! A platform whose token, NVRAM and clock are values.

use std::cell::{Cell, RefCell, RefMut};
use std::collections::HashMap;

use aws_lc_rs::agreement::{self, ECDH_P256, UnparsedPublicKey};
use jiff::Timestamp;
use muhar_custody::{KeyKind, KeyName, KeyRecord, Terms};
use muhar_pki::{KeyAlgorithm, PrivateKey, random};
use muhar_protocol::api::{Code, Refusal};
use muhar_protocol::{Blob, Crypto, Digest, Envelope, Secret, SharedSecret, Software, Suite};
use muhar_sam_core::{Memory, Platform, keys};
use zeroize::Zeroizing;

use crate::Device;

type Result<T> = std::result::Result<T, Refusal>;
type Interlude = Box<dyn FnOnce(&Soft)>;

pub struct Soft {
    /// An AES key, or a private key's DER.
    pub keys: RefCell<HashMap<KeyName, Vec<u8>>>,
    pub nvram: RefCell<Vec<u8>>,
    pub now: Cell<Timestamp>,
    /// The calls to the token and for random bytes, each with its argument's length.
    pub calls: RefCell<Vec<(&'static str, usize)>>,
    pub cannot_seal: Cell<bool>,
    /// It runs during the next use of a key, as another thread's command might.
    pub meanwhile: Cell<Option<Interlude>>,
    pub terms: Terms,
    memory: RefCell<Memory>,
}

impl Soft {
    pub fn new(terms: Terms, now: Timestamp) -> Self {
        let (keys, nvram, calls, cannot_seal, meanwhile) = Default::default();
        Self {
            keys,
            nvram,
            now: now.into(),
            calls,
            cannot_seal,
            meanwhile,
            terms,
            memory: Memory::for_device().into(),
        }
    }

    /// The x coordinate.
    pub fn ecdh(&self, name: KeyName, point: &[u8]) -> Result<Vec<u8>> {
        let own =
            agreement::PrivateKey::from_private_key_der(&ECDH_P256, &self.key("agree", name, 0)?)
                .unwrap();
        let refusal = Code::BadEnvelope.because("that is no point");
        agreement::agree(
            &own,
            UnparsedPublicKey::new(&ECDH_P256, point),
            refusal,
            |x| Ok(x.to_vec()),
        )
    }

    fn token(&self) -> RefMut<'_, HashMap<KeyName, Vec<u8>>> {
        self.assert_unlocked();
        self.keys.borrow_mut()
    }

    fn assert_unlocked(&self) {
        let is_free = self.memory.try_borrow().is_ok();
        assert!(is_free, "the memory is locked over a call that may hang");
    }

    fn key(&self, call: &'static str, name: KeyName, length: usize) -> Result<Vec<u8>> {
        self.calls.borrow_mut().push((call, length));
        if let Some(interlude) = self.meanwhile.take() {
            interlude(self);
        }
        let key = self.token().get(&name).cloned();
        key.ok_or_else(|| Code::Unavailable.because(format!("there is no {name}")))
    }

    fn record(kind: KeyKind, key: &[u8], copy: Option<Blob>) -> KeyRecord {
        let witness = match kind.algorithm() {
            Some(_) => PrivateKey::from_der(key).unwrap().public_key().to_der(),
            None => Digest::of(key).0.into(),
        };
        KeyRecord {
            check_value: Digest::of(&witness).to_string(),
            witness: Blob(witness),
            copy,
        }
    }
}

impl Device for Soft {
    fn execute(&mut self, command: &[u8]) -> Vec<u8> {
        muhar_sam_core::execute(self, command)
    }

    fn cut_power(&mut self) {
        self.memory = Memory::for_device().into();
    }

    fn time(&self) -> Timestamp {
        self.now.get()
    }
}

fn encrypt(key: &[u8], context: &[u8], text: &[u8]) -> Vec<u8> {
    let iv = random::<12>();
    [
        &iv[..],
        &Software.encrypt(key.try_into().unwrap(), &iv, context, text),
    ]
    .concat()
}

fn decrypt(key: &[u8], context: &[u8], sealed: &[u8]) -> Result<Zeroizing<Vec<u8>>> {
    let opened = sealed
        .split_first_chunk()
        .and_then(|(iv, rest)| Software.decrypt(key.try_into().unwrap(), iv, context, rest));
    opened.ok_or_else(|| Code::Tampered.because("it does not open"))
}

impl Platform for Soft {
    fn now(&self) -> Timestamp {
        self.now.get()
    }

    fn with_memory<T>(&self, change: impl FnOnce(&mut Memory) -> T) -> T {
        change(&mut self.memory.borrow_mut())
    }

    fn read_nvram(&self) -> Result<Vec<u8>> {
        Ok(self.nvram.borrow().clone())
    }

    fn write_nvram(&self, bytes: &[u8]) {
        assert!(bytes.len() <= 4000);
        self.assert_unlocked();
        self.nvram.replace(bytes.into());
    }

    fn terms(&self) -> Result<Terms> {
        Ok(self.terms.clone())
    }

    fn holds(&self, name: KeyName) -> Result<bool> {
        Ok(self.token().contains_key(&name))
    }

    fn create_key(
        &self,
        name: KeyName,
        kind: KeyKind,
        recovery: Option<&Secret>,
    ) -> Result<KeyRecord> {
        let key = match kind.algorithm() {
            Some(algorithm) => PrivateKey::generate(algorithm)
                .unwrap()
                .to_der()
                .unwrap()
                .to_vec(),
            None => random::<32>().into(),
        };
        assert!(
            self.token().insert(name, key.clone()).is_none(),
            "{name} was overwritten"
        );
        Ok(Self::record(
            kind,
            &key,
            recovery.map(|secret| Blob(encrypt(&**secret, b"", &key))),
        ))
    }

    fn restore_key(
        &self,
        name: KeyName,
        _: KeyKind,
        record: &KeyRecord,
        recovery: &Secret,
    ) -> Result<()> {
        let key = decrypt(&**recovery, b"", record.copy.as_ref().unwrap())?;
        self.token().entry(name).or_insert(key.to_vec());
        Ok(())
    }

    fn check_key(&self, name: KeyName, kind: KeyKind, record: &KeyRecord) -> Result<()> {
        let is_same =
            Self::record(kind, &self.key("check", name, 0)?, None).witness == record.witness;
        is_same
            .then_some(())
            .ok_or_else(|| Code::Unavailable.because(format!("{name} is another key")))
    }

    fn destroy_key(&self, name: KeyName) -> Result<bool> {
        Ok(self.token().remove(&name).is_some())
    }

    fn public_key(&self, name: KeyName) -> Result<Vec<u8>> {
        Ok(PrivateKey::from_der(&self.key("public", name, 0)?)
            .unwrap()
            .public_key()
            .to_der())
    }

    fn sign(&self, name: KeyName, digest: &[u8; 32]) -> Result<Vec<u8>> {
        Ok(PrivateKey::from_der(&self.key("sign", name, 0)?)
            .unwrap()
            .sign(digest)
            .unwrap())
    }

    fn seal(&self, name: KeyName, context: &Digest, text: &[u8]) -> Result<Vec<u8>> {
        if self.cannot_seal.get() {
            return Err(Code::Unavailable.because("the token has failed"));
        }
        let sealed = encrypt(&self.key("seal", name, text.len())?, &context.0, text);
        Ok([&[1], &name.version().to_be_bytes()[..], &sealed].concat())
    }

    fn open(&self, name: KeyName, context: &Digest, sealed: &[u8]) -> Result<Zeroizing<Vec<u8>>> {
        let (&[_, a, b, c, d], rest) = sealed
            .split_first_chunk()
            .ok_or_else(|| Code::Tampered.because("it is short"))?;
        decrypt(
            &self.key(
                "open",
                name.at(u32::from_be_bytes([a, b, c, d])),
                sealed.len(),
            )?,
            &context.0,
            rest,
        )
    }

    fn suite(&self) -> Result<Suite> {
        Ok(Suite::Hpke)
    }

    fn agree(&self, name: KeyName, envelope: &Envelope) -> Result<SharedSecret> {
        Ok(self
            .ecdh(name.at(envelope.key_version()), envelope.sender_point())?
            .into())
    }

    fn generate(&self, wrapping: KeyName, algorithm: KeyAlgorithm) -> Result<(Vec<u8>, Vec<u8>)> {
        let key = PrivateKey::generate(algorithm).unwrap();
        Ok((
            key.public_key().to_der(),
            self.seal(wrapping, &Digest::default(), &key.to_der().unwrap())?,
        ))
    }

    fn sign_wrapped(
        &self,
        _: KeyAlgorithm,
        wrapped: &[u8],
        digests: &[[u8; 32]],
    ) -> Result<Vec<Vec<u8>>> {
        let key =
            PrivateKey::from_der(&self.open(keys::WRAPPING, &Digest::default(), wrapped)?).unwrap();
        Ok(digests
            .iter()
            .map(|digest| key.sign(digest).unwrap())
            .collect())
    }

    fn rewrap(&self, wrapping: KeyName, _: KeyAlgorithm, wrapped: &[u8]) -> Result<Vec<u8>> {
        if wrapped[1..5] == wrapping.version().to_be_bytes() {
            return Ok(wrapped.into());
        }
        self.seal(
            wrapping,
            &Digest::default(),
            &self.open(wrapping, &Digest::default(), wrapped)?,
        )
    }
}

impl Crypto for Soft {
    fn fill_random(&self, bytes: &mut [u8]) {
        self.calls.borrow_mut().push(("random", bytes.len()));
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
