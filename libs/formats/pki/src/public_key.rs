//! Public keys and the signatures they verify.

use std::path::Path;

use anyhow::Context;
use aws_lc_rs::agreement::{self, ECDH_P256, ParsedPublicKey};
use aws_lc_rs::digest::{self, Digest};
use aws_lc_rs::signature::{self as algorithms, UnparsedPublicKey, VerificationAlgorithm};
use der::asn1::{BitString, ObjectIdentifier, Uint, UintRef};
use der::oid::db::rfc5912 as oid;
use der::{Any, Decode, Encode};
use muhar_x509::KeyAlgorithm;
use x509_cert::spki::{AlgorithmIdentifierOwned, SubjectPublicKeyInfoOwned};

use crate::{Error, pem};

#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum HashAlgorithm {
    Sha1,
    Sha256,
    Sha384,
    Sha512,
}

impl HashAlgorithm {
    pub const ALL: [Self; 4] = [Self::Sha1, Self::Sha256, Self::Sha384, Self::Sha512];

    pub fn from_oid(id: ObjectIdentifier) -> Option<Self> {
        match id {
            oid::ID_SHA_1 => Some(Self::Sha1),
            oid::ID_SHA_256 => Some(Self::Sha256),
            oid::ID_SHA_384 => Some(Self::Sha384),
            oid::ID_SHA_512 => Some(Self::Sha512),
            _ => None,
        }
    }

    pub fn hash(self, message: &[u8]) -> Vec<u8> {
        digest::digest(self.inner(), message).as_ref().to_vec()
    }

    pub fn hash_parts(self, parts: &[&[u8]]) -> Vec<u8> {
        let mut context = digest::Context::new(self.inner());
        parts.iter().for_each(|part| context.update(part));
        context.finish().as_ref().to_vec()
    }

    fn inner(self) -> &'static digest::Algorithm {
        match self {
            Self::Sha1 => &digest::SHA1_FOR_LEGACY_USE_ONLY,
            Self::Sha256 => &digest::SHA256,
            Self::Sha384 => &digest::SHA384,
            Self::Sha512 => &digest::SHA512,
        }
    }
}

/// An RSA, P-256, P-384 or P-521 public key.
#[derive(Clone, Debug, Eq, PartialEq)]
pub struct PublicKey {
    kind: Kind,
    info: SubjectPublicKeyInfoOwned,
}

#[derive(Clone, Copy, Debug, Eq, PartialEq)]
enum Kind {
    P256,
    P384,
    P521,
    Rsa { bits: usize },
}

impl PublicKey {
    /// Reads a `PUBLIC KEY` file.
    pub fn read(path: &Path) -> anyhow::Result<Self> {
        Ok(Self::read_all(path)?.swap_remove(0))
    }

    /// Every key in a file; at least one.
    pub fn read_all(path: &Path) -> anyhow::Result<Vec<Self>> {
        let all = pem::read(path, "PUBLIC KEY")?;
        let all: Result<_, _> = all.iter().map(|der| Self::from_der(der)).collect();
        all.with_context(|| format!("{} is not a usable public key", path.display()))
    }

    /// Parses a DER `SubjectPublicKeyInfo`.
    pub fn from_der(der: &[u8]) -> Result<Self, Error> {
        Self::from_info(SubjectPublicKeyInfoOwned::from_der(der)?)
    }

    pub fn from_p256_point(point: &[u8]) -> Result<Self, Error> {
        Self::from_parts(oid::ID_EC_PUBLIC_KEY, Any::from(oid::SECP_256_R_1), point)
    }

    pub fn from_rsa(modulus: &[u8], exponent: &[u8]) -> Result<Self, Error> {
        let key = [UintRef::new(modulus)?, UintRef::new(exponent)?].to_der()?;
        Self::from_parts(oid::RSA_ENCRYPTION, Any::null(), &key)
    }

    fn from_parts(oid: ObjectIdentifier, parameters: Any, key: &[u8]) -> Result<Self, Error> {
        let parameters = Some(parameters);
        Self::from_info(SubjectPublicKeyInfoOwned {
            algorithm: AlgorithmIdentifierOwned { oid, parameters },
            subject_public_key: BitString::from_bytes(key)?,
        })
    }

    pub(crate) fn from_info(info: SubjectPublicKeyInfoOwned) -> Result<Self, Error> {
        let parameters = info.algorithm.parameters.as_ref();
        let curve = parameters.and_then(|curve| curve.decode_as().ok());
        let kind = match (info.algorithm.oid, curve) {
            (oid::ID_EC_PUBLIC_KEY, Some(oid::SECP_256_R_1)) => Kind::P256,
            (oid::ID_EC_PUBLIC_KEY, Some(oid::SECP_384_R_1)) => Kind::P384,
            (oid::ID_EC_PUBLIC_KEY, Some(oid::SECP_521_R_1)) => Kind::P521,
            (oid::RSA_ENCRYPTION, _) => {
                let [modulus, _] = integer_pair(info.subject_public_key.raw_bytes())?;
                let modulus = modulus.as_bytes();
                let unused = modulus.first().map_or(0, |byte| byte.leading_zeros());
                match modulus.len() * 8 - unused as usize {
                    bits @ 2048..=8192 => Kind::Rsa { bits },
                    _ => return Err(Error::UnsupportedKey),
                }
            }
            _ => return Err(Error::UnsupportedKey),
        };
        Ok(Self { kind, info })
    }

    pub fn to_der(&self) -> Vec<u8> {
        self.info.to_der().expect("a parsed key encodes")
    }

    pub fn to_pem(&self) -> String {
        pem::to_pem("PUBLIC KEY", &self.to_der())
    }

    /// The curve point, or the DER `RSAPublicKey`.
    pub fn bits(&self) -> &[u8] {
        self.info.subject_public_key.raw_bytes()
    }

    /// The modulus and the exponent, of an RSA key.
    pub fn rsa_numbers(&self) -> Option<(Vec<u8>, Vec<u8>)> {
        let [modulus, exponent] = integer_pair(self.bits()).ok().filter(|_| self.is_rsa())?;
        Some((modulus.as_bytes().into(), exponent.as_bytes().into()))
    }

    pub fn is_rsa(&self) -> bool {
        matches!(self.kind, Kind::Rsa { .. })
    }

    /// Of the modulus or the curve, in bits.
    pub fn size(&self) -> usize {
        match self.kind {
            Kind::P256 => 256,
            Kind::P384 => 384,
            Kind::P521 => 521,
            Kind::Rsa { bits } => bits,
        }
    }

    /// `None` for a key that Muhar verifies but would not generate.
    pub fn algorithm(&self) -> Option<KeyAlgorithm> {
        match self.kind {
            Kind::P256 => Some(KeyAlgorithm::P256),
            Kind::Rsa { bits: 2048 } => Some(KeyAlgorithm::Rsa2048),
            Kind::Rsa { bits: 3072 } => Some(KeyAlgorithm::Rsa3072),
            _ => None,
        }
    }

    /// Verifies PKCS#1 v1.5, or DER-encoded ECDSA, over a digest.
    pub fn verify(
        &self,
        hash: HashAlgorithm,
        digest: &[u8],
        signature: &[u8],
    ) -> Result<(), Error> {
        use HashAlgorithm::{Sha1, Sha256, Sha384, Sha512};
        let algorithm: &'static dyn VerificationAlgorithm = match (self.kind, hash) {
            (Kind::P256, Sha256) => &algorithms::ECDSA_P256_SHA256_ASN1,
            (Kind::P256, Sha384) => &algorithms::ECDSA_P256_SHA384_ASN1,
            (Kind::P256, Sha512) => &algorithms::ECDSA_P256_SHA512_ASN1,
            (Kind::P384, Sha256) => &algorithms::ECDSA_P384_SHA256_ASN1,
            (Kind::P384, Sha384) => &algorithms::ECDSA_P384_SHA384_ASN1,
            (Kind::P384, Sha512) => &algorithms::ECDSA_P384_SHA512_ASN1,
            (Kind::P521, Sha256) => &algorithms::ECDSA_P521_SHA256_ASN1,
            (Kind::P521, Sha384) => &algorithms::ECDSA_P521_SHA384_ASN1,
            (Kind::P521, Sha512) => &algorithms::ECDSA_P521_SHA512_ASN1,
            (Kind::P256 | Kind::P384 | Kind::P521, Sha1) => {
                return Err(Error::UnsupportedAlgorithm);
            }
            (Kind::Rsa { .. }, Sha1) => &algorithms::RSA_PKCS1_2048_8192_SHA1_FOR_LEGACY_USE_ONLY,
            (Kind::Rsa { .. }, Sha256) => &algorithms::RSA_PKCS1_2048_8192_SHA256,
            (Kind::Rsa { .. }, Sha384) => &algorithms::RSA_PKCS1_2048_8192_SHA384,
            (Kind::Rsa { .. }, Sha512) => &algorithms::RSA_PKCS1_2048_8192_SHA512,
        };
        self.verify_by(algorithm, hash, digest, signature)
    }

    /// With MGF1 of the same hash, and a salt as long as the digest.
    pub(crate) fn verify_pss(
        &self,
        hash: HashAlgorithm,
        digest: &[u8],
        signature: &[u8],
    ) -> Result<(), Error> {
        let algorithm = match (self.is_rsa(), hash) {
            (true, HashAlgorithm::Sha256) => &algorithms::RSA_PSS_2048_8192_SHA256,
            (true, HashAlgorithm::Sha384) => &algorithms::RSA_PSS_2048_8192_SHA384,
            (true, HashAlgorithm::Sha512) => &algorithms::RSA_PSS_2048_8192_SHA512,
            _ => return Err(Error::UnsupportedAlgorithm),
        };
        self.verify_by(algorithm, hash, digest, signature)
    }

    fn verify_by(
        &self,
        algorithm: &'static dyn VerificationAlgorithm,
        hash: HashAlgorithm,
        digest: &[u8],
        signature: &[u8],
    ) -> Result<(), Error> {
        let key = UnparsedPublicKey::new(algorithm, self.bits());
        Digest::import_less_safe(digest, hash.inner())
            .and_then(|digest| key.verify_digest(&digest, signature))
            .map_err(|_| Error::BadSignature)
    }

    /// Verifies the signature of a certificate, a CSR or the like.
    pub fn verify_signed_der(
        &self,
        algorithm: &AlgorithmIdentifierOwned,
        signed: &impl Encode,
        signature: &BitString,
    ) -> Result<(), Error> {
        use HashAlgorithm::{Sha256, Sha384, Sha512};
        let hash = match (self.is_rsa(), algorithm.oid) {
            (true, oid::SHA_256_WITH_RSA_ENCRYPTION) | (false, oid::ECDSA_WITH_SHA_256) => Sha256,
            (true, oid::SHA_384_WITH_RSA_ENCRYPTION) | (false, oid::ECDSA_WITH_SHA_384) => Sha384,
            (true, oid::SHA_512_WITH_RSA_ENCRYPTION) | (false, oid::ECDSA_WITH_SHA_512) => Sha512,
            _ => return Err(Error::UnsupportedAlgorithm),
        };
        self.verify(hash, &hash.hash(&signed.to_der()?), signature.raw_bytes())
    }

    /// Names this key's signatures over SHA-256.
    pub fn signature_algorithm(&self) -> AlgorithmIdentifierOwned {
        muhar_x509::signature_algorithm(&self.info)
    }

    pub(crate) fn info(&self) -> SubjectPublicKeyInfoOwned {
        self.info.clone()
    }
}

impl AsRef<SubjectPublicKeyInfoOwned> for PublicKey {
    fn as_ref(&self) -> &SubjectPublicKeyInfoOwned {
        &self.info
    }
}

/// Whether it is uncompressed, and on the curve.
pub fn is_p256_point(point: &[u8]) -> bool {
    let parsed = ParsedPublicKey::try_from(agreement::UnparsedPublicKey::new(&ECDH_P256, point));
    point.first() == Some(&4) && parsed.is_ok()
}

/// Turns ECDSA's `r ‖ s`, as PKCS#11 and XML signatures write it, into DER.
pub fn ecdsa_to_der(fixed: &[u8]) -> Result<Vec<u8>, Error> {
    if !matches!(fixed.len(), 64 | 96 | 132) {
        return Err(Error::BadSignature);
    }
    let (r, s) = fixed.split_at(fixed.len() / 2);
    Ok([UintRef::new(r)?, UintRef::new(s)?].to_der()?)
}

/// Turns a DER P-256 signature into `r ‖ s`.
pub fn ecdsa_to_fixed(der: &[u8]) -> Result<[u8; 64], Error> {
    let mut fixed = [0; 64];
    for (half, integer) in fixed.chunks_mut(32).zip(integer_pair(der)?) {
        let bytes = integer.as_bytes();
        let start = 32usize.checked_sub(bytes.len());
        half[start.ok_or(Error::BadSignature)?..].copy_from_slice(bytes);
    }
    Ok(fixed)
}

fn integer_pair(der: &[u8]) -> Result<[Uint; 2], Error> {
    let pair = Vec::<Uint>::from_der(der)?.try_into();
    pair.map_err(|_| der::Tag::Sequence.length_error().into())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn ecdsa_encodings_round_trip(mut fixed: [u8; 64], r_zeros in 0..32usize, s_zeros in 0..32usize) {
            fixed[..r_zeros].fill(0);
            fixed[32..32 + s_zeros].fill(0);
            prop_assert_eq!(ecdsa_to_fixed(&ecdsa_to_der(&fixed).unwrap()).unwrap(), fixed);
        }
    }

    #[test]
    fn short_rsa_key_is_refused() {
        let key = PublicKey::from_rsa(&[0xff; 128], &[1, 0, 1]);
        assert!(matches!(key, Err(Error::UnsupportedKey)));
    }
}
