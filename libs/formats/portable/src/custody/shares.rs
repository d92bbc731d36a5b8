//! A recovery key, split among officers by Shamir's scheme over GF(256).
//!
//! When officers change, each of m old ones splits their own share among the new ones, who
//! interpolate what they get (Desmedt and Jajodia, 1997). So the key is never put together for that.

use alloc::vec;
use alloc::vec::Vec;

use anyhow::{Context, Result};
use zeroize::Zeroizing;

use super::{Charter, Escrow, Officer, Terms};
use crate::{
    Credential, Crypto, Digest, Envelope, Nonce, Sealable, Secret, Sender, hash_fields, pack,
    unpack,
};

pub type RecoverySecret = Secret;
/// Each with the version of the master keys that it wraps.
pub type RecoveryKeys = Vec<(u32, RecoverySecret)>;

/// A point: the number of whoever dealt it, and a value.
pub struct Part(pub u8, pub RecoverySecret);

impl Credential for Part {
    const INFO: &str = "muhar/1 share";

    fn decode(plaintext: &[u8]) -> Option<Self> {
        let [&[dealer], value] = unpack(plaintext)? else {
            return None;
        };
        Some(Self(dealer, Zeroizing::new(value.try_into().ok()?)))
    }
}

impl Sealable for Part {
    fn encode(&self) -> Zeroizing<Vec<u8>> {
        pack(&[&[self.0], &*self.1])
    }
}

impl Part {
    /// Splits the value, and seals a part to each officer.
    pub fn deal(&self, crypto: &impl Crypto, to: &Terms, context: &Nonce) -> Result<Vec<Envelope>> {
        let random = |_| Secret::new(crypto.random_bytes());
        let coefficients: Vec<_> = (1..to.threshold).map(random).collect();
        let seal = |(officer, x): (&Officer, u8)| {
            let mut value = Secret::default();
            for coefficient in coefficients.iter().chain([&self.1]) {
                for (sum, term) in value.iter_mut().zip(coefficient.iter()) {
                    *sum = multiply(*sum, x) ^ term;
                }
            }
            let sender = Sender::using(crypto, &officer.recipient())?;
            Ok(sender.seal_using(crypto, &Self(self.0, value), context))
        };
        to.officers.iter().zip(1..=u8::MAX).map(seal).collect()
    }

    /// The value at zero of the polynomial through these points, by Lagrange's formula.
    pub fn interpolate(parts: &[Self]) -> RecoverySecret {
        let mut value = Secret::default();
        for Self(x, y) in parts {
            let others = parts.iter().map(|part| part.0).filter(|other| other != x);
            let weight = others.fold(1, |weight, other| {
                multiply(weight, multiply(other, invert(other ^ x)))
            });
            for (sum, &term) in value.iter_mut().zip(y.iter()) {
                *sum ^= multiply(term, weight);
            }
        }
        value
    }
}

impl Charter {
    /// Splits a new recovery key among the present officers.
    pub fn add_escrow(
        &mut self,
        crypto: &impl Crypto,
        version: u32,
        secret: &RecoverySecret,
    ) -> Result<()> {
        let mut escrow = Escrow {
            version,
            check: check_value(secret),
            shares: Vec::new(),
        };
        let parts = Part(1, secret.clone()).deal(crypto, &self.terms, &self.context(&escrow))?;
        escrow.shares = parts.into_iter().map(|part| vec![part]).collect();
        self.escrows.push(escrow);
        Ok(())
    }

    /// An officer who is shown one service's name cannot be handing over another's share.
    pub fn context(&self, escrow: &Escrow) -> Nonce {
        let fields = [
            b"muhar/1 escrow",
            self.service.as_bytes(),
            &self.installation.0,
            &escrow.check.0,
        ];
        Nonce(hash_fields(&fields).0)
    }
}

impl Escrow {
    /// Its version and its recovery key, from the shares of enough officers.
    pub fn recover(&self, shares: &[Part]) -> Result<(u32, RecoverySecret)> {
        let secret =
            Some(Part::interpolate(shares)).filter(|secret| check_value(secret) == self.check);
        let why = "the shares do not give the recovery key; try other officers, or an older backup";
        Ok((self.version, secret.context(why)?))
    }
}

fn check_value(secret: &RecoverySecret) -> Digest {
    hash_fields(&[b"muhar/1 recovery key", &**secret])
}

/// Modulo the polynomial 0x11d, with no branch or table that depends on a value.
fn multiply(mut one: u8, other: u8) -> u8 {
    let mut product = 0;
    for bit in 0..8 {
        product ^= one & (other >> bit & 1).wrapping_neg();
        one = (one << 1) ^ (0x1d & (one >> 7).wrapping_neg());
    }
    product
}

/// Its 254th power.
fn invert(value: u8) -> u8 {
    (0..254).fold(1, |power, _| multiply(power, value))
}

#[cfg(test)]
mod tests {
    use blahaj::Sharks;
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { cases: 32, rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn shares_that_the_blahaj_crate_dealt_interpolate(secret: [u8; 32], threshold in 2..=16u8, skipped in 0..16usize) {
            let shares = Sharks(threshold).dealer(&secret).skip(skipped).take(threshold.into());
            let part = |bytes: Vec<u8>| Part(bytes[0], Secret::new(bytes[1..].try_into().unwrap()));
            let parts: Vec<_> = shares.map(|share| part(Vec::from(&share))).collect();
            prop_assert_eq!(*Part::interpolate(&parts), secret);
        }
    }
}
