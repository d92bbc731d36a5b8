//! The ECDH that opens an envelope, by whichever route the token allows.

use std::ptr::null_mut;

use aws_lc_rs::agreement::{self, ECDH_P256, PrivateKey, UnparsedPublicKey};
use cryptoki::mechanism::vendor_defined::VendorDefinedMechanism;
use cryptoki::mechanism::{Mechanism, MechanismType};
use cryptoki::object::{Attribute, AttributeType, KeyType, ObjectClass, ObjectHandle};
use cryptoki_sys::{CK_ECDH1_DERIVE_PARAMS, CK_ULONG, CKD_NULL};
use muhar_custody::KeyName;
use muhar_pki::{KeyAlgorithm, PublicKey};
use muhar_protocol::{
    Blob, Credential, Envelope, Nonce, Sealable, SealedSeed, Service, SharedSecret, Suite,
    TransportKey,
};
use zeroize::Zeroizing;

use crate::device::Temporary;
use crate::gcm::Encrypted;
use crate::module::Bytes;
use crate::profile::{Ecdh, Kdf};
use crate::templates::{Usage, session_secret};
use crate::{Device, Error};

#[derive(Clone, Copy)]
enum Route {
    Readable,
    Digest,
    X963(Kdf),
}

/// What a trial's envelope holds.
struct Nothing;

impl Device {
    /// The suite in which this token opens envelopes.
    pub fn suite(&self) -> Result<Suite, Error> {
        self.route().map(Route::suite)
    }

    /// The secret of an envelope's sender and the version of the transport key that it names.
    pub fn agree(&self, name: KeyName, envelope: &Envelope) -> Result<SharedSecret, Error> {
        let (key, _) = self.find(name.at(envelope.key_version()), ObjectClass::PRIVATE_KEY)?;
        self.agree_by(self.route()?, key, envelope)
    }

    /// Whether the private key opens what is sealed to the public one.
    pub(crate) fn opens_envelopes(
        &self,
        key: ObjectHandle,
        public: &PublicKey,
    ) -> Result<bool, Error> {
        self.opens_by(self.route()?, key, public)
    }

    /// An AES key that is the ECDH secret itself.
    pub(crate) fn derive_aes(
        &self,
        key: ObjectHandle,
        point: &[u8],
        usage: Usage,
    ) -> Result<Temporary<'_>, Error> {
        self.derive(key, Kdf(CKD_NULL), point, &aes_key(usage))
    }

    fn route(&self) -> Result<Route, Error> {
        let trial = |route| {
            let (public, private) =
                self.temporary_pair(KeyAlgorithm::P256, Usage::Derive, false)?;
            let is_right = self.opens_by(route, private.1, &public)?;
            is_right.then_some(()).ok_or(Error::Malformed)
        };
        let route = |ecdh| match ecdh {
            Ecdh::Readable => Ok(Route::Readable),
            Ecdh::Digest => Ok(Route::Digest),
            Ecdh::X963 => {
                let kdf = self
                    .habits
                    .x963_kdf
                    .get(&self.session, |kdf| trial(Route::X963(kdf)));
                kdf.map(Route::X963)
            }
        };
        route(
            self.habits
                .ecdh
                .get(&self.session, |ecdh| trial(route(ecdh)?))?,
        )
    }

    fn opens_by(&self, route: Route, key: ObjectHandle, public: &PublicKey) -> Result<bool, Error> {
        let recipient = TransportKey {
            service: Service::Sam,
            version: 1,
            point: Blob(public.bits().into()),
            expires: Default::default(),
            suite: route.suite(),
        };
        let nonce = Nonce::random();
        let envelope =
            Envelope::seal(&Nothing, &recipient, &nonce).map_err(|_| Error::Malformed)?;
        let shared = self.agree_by(route, key, &envelope)?;
        Ok(envelope
            .open::<Nothing>(&shared, &recipient, &nonce)
            .is_some())
    }

    fn agree_by(
        &self,
        route: Route,
        key: ObjectHandle,
        envelope: &Envelope,
    ) -> Result<SharedSecret, Error> {
        let point = envelope.sender_point();
        let secret =
            |is_sensitive| self.derive(key, Kdf(CKD_NULL), point, &generic_secret(is_sensitive));
        match route {
            Route::Readable => {
                let [value] = self
                    .session
                    .read(secret(false)?.1, [AttributeType::Value])?;
                (value.len() == 32)
                    .then(|| SharedSecret::new(&value))
                    .ok_or(Error::Malformed)
            }
            Route::Digest => {
                SharedSecret::by_hashing(|start| self.session.hash_key(start, secret(true)?.1))
            }
            Route::X963(kdf) => {
                let mut template = aes_key(Usage::Seal);
                if kdf != Kdf::STANDARD {
                    // On CloudHSM it is always true, and may not be stated.
                    template.retain(|attribute| *attribute != Attribute::Sensitive(true));
                }
                let derived = self.derive(key, kdf, point, &template)?;
                let seed = self.open_seed(&derived, envelope.seed().ok_or(Error::Malformed)?)?;
                // Under a random secret, the envelope fails to open as any other bad one does.
                Ok(SharedSecret::new(&seed.unwrap_or_else(|| {
                    muhar_pki::random::<32>().to_vec().into()
                })))
            }
        }
    }

    fn open_seed(&self, key: &Temporary<'_>, seed: SealedSeed<'_>) -> Result<Option<Bytes>, Error> {
        let value = Encrypted {
            iv: seed.iv.into(),
            associated: seed.associated.into(),
            ciphertext: seed.ciphertext.into(),
        };
        self.decrypt(key.1, &value)
    }

    fn derive(
        &self,
        key: ObjectHandle,
        Kdf(kdf): Kdf,
        point: &[u8],
        template: &[Attribute],
    ) -> Result<Temporary<'_>, Error> {
        // `Ecdh1DeriveParams` cannot have a vendor's number.
        let parameters = CK_ECDH1_DERIVE_PARAMS {
            kdf,
            ulSharedDataLen: 0,
            pSharedData: null_mut(),
            ulPublicDataLen: point.len() as CK_ULONG,
            pPublicData: point.as_ptr().cast_mut(),
        };
        let mechanism = VendorDefinedMechanism::new(MechanismType::ECDH1_DERIVE, Some(&parameters));
        let mechanism = Mechanism::VendorDefined(mechanism);
        let derived = self
            .session
            .call(|open| open.derive_key(&mechanism, key, template))?;
        Ok(Temporary(self, derived))
    }
}

impl Route {
    fn suite(self) -> Suite {
        match self {
            Self::Readable | Self::Digest => Suite::Hpke,
            Self::X963(_) => Suite::X963,
        }
    }
}

impl Credential for Nothing {
    const INFO: &str = "muhar/1 trial";

    fn decode(_: &[u8]) -> Option<Self> {
        Some(Self)
    }
}

impl Sealable for Nothing {
    fn encode(&self) -> Zeroizing<Vec<u8>> {
        muhar_protocol::pack(&[b""])
    }
}

/// Gives a new point, and its ECDH with the key.
pub(crate) fn agree_in_software(with: &PublicKey) -> Result<(Vec<u8>, Bytes), Error> {
    let own = PrivateKey::generate(&ECDH_P256).map_err(|_| Error::Malformed)?;
    let point = own.compute_public_key().map_err(|_| Error::Malformed)?;
    let peer = UnparsedPublicKey::new(&ECDH_P256, with.bits());
    let shared = agreement::agree(&own, peer, Error::Malformed, |shared| Ok(shared.to_vec()))?;
    Ok((point.as_ref().into(), shared.into()))
}

fn aes_key(usage: Usage) -> Vec<Attribute> {
    let mut template = session_secret(usage);
    template.push(Attribute::ValueLen(32.into()));
    template
}

fn generic_secret(is_sensitive: bool) -> [Attribute; 7] {
    [
        Attribute::Class(ObjectClass::SECRET_KEY),
        Attribute::KeyType(KeyType::GENERIC_SECRET),
        Attribute::ValueLen(32.into()),
        Attribute::Token(false),
        Attribute::Private(true),
        Attribute::Sensitive(is_sensitive),
        Attribute::Extractable(!is_sensitive),
    ]
}
