//! The values of `--algorithm`.

use clap::ValueEnum;
use muhar_pki::KeyAlgorithm;

#[derive(Clone, Copy, ValueEnum)]
pub(crate) enum Algorithm {
    /// P-256.
    Ecdsa,
    /// RSA-2048.
    Rsa,
    Rsa3072,
}

impl From<Algorithm> for KeyAlgorithm {
    fn from(algorithm: Algorithm) -> Self {
        match algorithm {
            Algorithm::Ecdsa => Self::P256,
            Algorithm::Rsa => Self::Rsa2048,
            Algorithm::Rsa3072 => Self::Rsa3072,
        }
    }
}
