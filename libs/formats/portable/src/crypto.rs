//! The cryptography that these formats ask of their user. None of it takes a master key.

use alloc::vec::Vec;

use zeroize::Zeroizing;

pub type Secret = Zeroizing<[u8; 32]>;

pub trait Crypto {
    /// It cannot fail. With no randomness to give, it must halt.
    fn fill_random(&self, bytes: &mut [u8]);

    /// AES-256-GCM. Gives the ciphertext and then its tag.
    fn encrypt(&self, key: &[u8; 32], iv: &[u8; 12], associated: &[u8], text: &[u8]) -> Vec<u8>;

    fn decrypt(
        &self,
        key: &[u8; 32],
        iv: &[u8; 12],
        associated: &[u8],
        sealed: &[u8],
    ) -> Option<Zeroizing<Vec<u8>>>;

    /// Makes a P-256 key, and gives its uncompressed point and its ECDH with this one. `None` if
    /// that is not on the curve.
    fn agree_once(&self, point: &[u8]) -> Option<(Vec<u8>, Secret)>;

    /// PKCS#1 v1.5, or DER-encoded ECDSA, under a DER `SubjectPublicKeyInfo`. The digest's length
    /// tells SHA-256 from SHA-384 and SHA-512.
    fn verify(&self, key: &[u8], digest: &[u8], signature: &[u8]) -> bool;

    fn random_bytes<const N: usize>(&self) -> [u8; N] {
        let mut bytes = [0; N];
        self.fill_random(&mut bytes);
        bytes
    }
}
