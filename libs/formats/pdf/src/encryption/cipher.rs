//! The ciphers of ISO 32000-2, 7.6.3, and the AES-GCM of ISO/TS 32003.

use aws_lc_rs::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};
use aws_lc_rs::cipher::{
    AES_128, AES_256, DecryptingKey, DecryptionContext, EncryptingKey, EncryptionContext,
    UnboundCipherKey,
};
use md5::{Digest, Md5};
use rc4::{KeyInit, Rc4, StreamCipher};
use zeroize::Zeroizing;

use crate::error::{Result, unsupported};
use crate::object::{Dictionary, Id, Object};

pub(super) const BLOCK: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Cipher {
    Identity,
    Rc4,
    Aes128,
    Aes256,
    Aes256Gcm,
}

impl Cipher {
    /// That of the crypt filter which the handler names under this key (7.6.6).
    pub(super) fn named(handler: &Dictionary, key: &str) -> Result<Self> {
        let name = match handler.get(key) {
            Object::Name(name) if name != b"Identity" => String::from_utf8_lossy(name),
            _ => return Ok(Self::Identity),
        };
        let under = |value: Object, key: &&str| {
            value.into_dictionary().unwrap_or_default().get(key).clone()
        };
        let method = [&name, "CFM"].iter().fold(handler.get("CF").clone(), under);
        let all = [
            ("None", Self::Identity),
            ("V2", Self::Rc4),
            ("AESV2", Self::Aes128),
            ("AESV3", Self::Aes256),
            ("AESV4", Self::Aes256Gcm),
        ];
        let found = all.into_iter().find(|(name, _)| method.is(name));
        let (_, cipher) =
            found.ok_or_else(|| unsupported("the PDF's cipher is not a standard one"))?;
        Ok(cipher)
    }

    pub(super) fn takes(self, key_length: usize) -> bool {
        match self {
            Self::Identity => true,
            Self::Rc4 | Self::Aes128 => key_length == 16 || (self == Self::Rc4 && key_length < 16),
            Self::Aes256 | Self::Aes256Gcm => key_length == 32,
        }
    }

    pub(super) fn encrypt(self, file_key: &[u8], id: Id, plain: &[u8]) -> Vec<u8> {
        let (key, mut data) = (self.object_key(file_key, id), plain.to_vec());
        match self {
            Self::Identity => data,
            Self::Rc4 => rc4(&key, data),
            Self::Aes128 | Self::Aes256 => {
                let (iv, padding) = (muhar_pki::random(), BLOCK - data.len() % BLOCK);
                data.resize(data.len() + padding, padding as u8);
                [&iv[..], &encrypt_blocks(&key, iv, data)].concat()
            }
            Self::Aes256Gcm => {
                let nonce = muhar_pki::random();
                let unique = Nonce::assume_unique_for_key(nonce);
                let sealed = gcm(&key).seal_in_place_append_tag(unique, Aad::empty(), &mut data);
                sealed.expect("a PDF is far shorter than GCM's limit");
                [&nonce[..], &data].concat()
            }
        }
    }

    pub(super) fn decrypt(self, file_key: &[u8], id: Id, data: &[u8]) -> Option<Vec<u8>> {
        let key = self.object_key(file_key, id);
        match self {
            Self::Identity => Some(data.into()),
            Self::Rc4 => Some(rc4(&key, data.into())),
            Self::Aes128 | Self::Aes256 => {
                let (iv, blocks) = data.split_first_chunk()?;
                // A stream's length may count the line's end after it.
                let blocks = &blocks[..blocks.len() / BLOCK * BLOCK];
                let mut plain = decrypt_blocks(&key, *iv, blocks.into());
                let padding = Some(usize::from(*plain.last()?))
                    .filter(|count| (1..=BLOCK).contains(count))?;
                plain.truncate(plain.len() - padding);
                Some(plain)
            }
            Self::Aes256Gcm => {
                let (nonce, sealed) = data.split_first_chunk()?;
                let (nonce, mut sealed) = (Nonce::assume_unique_for_key(*nonce), sealed.to_vec());
                let plain = gcm(&key).open_in_place(nonce, Aad::empty(), &mut sealed);
                Some(plain.ok()?.into())
            }
        }
    }

    /// Algorithms 1 and 1.A.
    fn object_key(self, file_key: &[u8], Id(number, generation): Id) -> Zeroizing<Vec<u8>> {
        let salt: &[u8] = match self {
            Self::Rc4 => b"",
            Self::Aes128 => b"sAlT",
            Self::Identity | Self::Aes256 | Self::Aes256Gcm => return file_key.to_vec().into(),
        };
        let hash = md5(&[
            file_key,
            &number.to_le_bytes()[..3],
            &generation.to_le_bytes(),
            salt,
        ]);
        hash[..hash.len().min(file_key.len() + 5)].to_vec().into()
    }
}

pub(super) fn md5(parts: &[&[u8]]) -> [u8; 16] {
    let hasher = parts.iter().fold(Md5::new(), Md5::chain_update);
    hasher.finalize().into()
}

pub(super) fn rc4(key: &[u8], mut data: Vec<u8>) -> Vec<u8> {
    let mut cipher = Rc4::new_from_slice(key).expect("a key has 5 to 16 bytes");
    cipher.apply_keystream(&mut data);
    data
}

/// AES-CBC of whole blocks.
pub(super) fn encrypt_blocks(key: &[u8], iv: [u8; BLOCK], mut data: Vec<u8>) -> Vec<u8> {
    let context = EncryptionContext::Iv128(iv.into());
    let done =
        EncryptingKey::cbc(aes(key)).and_then(|key| key.less_safe_encrypt(&mut data, context));
    done.expect("the blocks are whole");
    data
}

pub(super) fn decrypt_blocks(key: &[u8], iv: [u8; BLOCK], mut data: Vec<u8>) -> Vec<u8> {
    let context = DecryptionContext::Iv128(iv.into());
    let done =
        DecryptingKey::cbc(aes(key)).and_then(|key| key.decrypt(&mut data, context).map(drop));
    done.expect("the blocks are whole");
    data
}

fn aes(key: &[u8]) -> UnboundCipherKey {
    let algorithm = if key.len() == 16 { &AES_128 } else { &AES_256 };
    UnboundCipherKey::new(algorithm, key).expect("a key has 16 or 32 bytes")
}

fn gcm(key: &[u8]) -> LessSafeKey {
    LessSafeKey::new(UnboundKey::new(&AES_256_GCM, key).expect("the key has 32 bytes"))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn every_cipher_undoes_itself_and_takes_any_bytes(data in prop::collection::vec(any::<u8>(), 0..70), key: [u8; 32], number: u32) {
            use Cipher::*;
            for (cipher, length) in [(Identity, 16), (Rc4, 5), (Rc4, 16), (Aes128, 16), (Aes256, 32), (Aes256Gcm, 32)] {
                let (key, id) = (&key[..length], Id(number, 0));
                prop_assert!(cipher.takes(length));
                prop_assert_eq!(&cipher.decrypt(key, id, &cipher.encrypt(key, id, &data)).unwrap(), &data);
                prop_assert!(cipher.decrypt(key, id, &data).is_none_or(|plain| plain.len() <= data.len()));
            }
        }
    }
}
