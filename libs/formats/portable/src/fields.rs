//! The one way that byte strings are joined: each after its length, as four big-endian bytes.

use alloc::vec::Vec;
use core::str::FromStr;

use hmac::{Hmac, KeyInit, Mac};
use sha2::{Digest as _, Sha256};
use zeroize::Zeroizing;

use crate::Digest;

/// Every plaintext is padded to whole blocks of this. Any PIN or code fits the first, so an
/// envelope's length tells nothing of them.
pub(crate) const BLOCK_BYTES: usize = 512;

const MAX_JSON_VALUES: usize = 10_000;

/// SHA-256 of the joined fields. By convention the first is a label that names the use.
pub fn hash_fields(fields: &[&[u8]]) -> Digest {
    let mut hash = Sha256::new();
    feed(fields, |bytes| hash.update(bytes));
    Digest(hash.finalize().into())
}

/// HMAC-SHA256 of the joined fields.
pub fn mac_fields(key: &[u8], fields: &[&[u8]]) -> [u8; 32] {
    let mut mac = hmac(key);
    feed(fields, |bytes| mac.update(bytes));
    mac.finalize().into_bytes().into()
}

/// An envelope's plaintext.
pub fn pack(fields: &[&[u8]]) -> Zeroizing<Vec<u8>> {
    let length = fields.iter().map(|field| 4 + field.len()).sum::<usize>();
    join(fields, length.next_multiple_of(BLOCK_BYTES))
}

pub(crate) fn hmac_sha256(key: &[u8], message: &[u8]) -> [u8; 32] {
    let mac = hmac(key).chain_update(message);
    mac.finalize().into_bytes().into()
}

/// Joins the fields, and pads them with zeros to at least `padded` bytes.
pub fn join(fields: &[&[u8]], padded: usize) -> Zeroizing<Vec<u8>> {
    let length = fields.iter().map(|field| 4 + field.len()).sum::<usize>();
    let mut joined = Zeroizing::new(Vec::with_capacity(length.max(padded)));
    feed(fields, |bytes| joined.extend_from_slice(bytes));
    joined.resize(length.max(padded), 0);
    joined
}

/// Splits off exactly `N` fields. Only zeros may follow them.
pub fn unpack<const N: usize>(mut bytes: &[u8]) -> Option<[&[u8]; N]> {
    let mut fields = [[].as_slice(); N];
    for field in &mut fields {
        let (length, rest) = bytes.split_first_chunk()?;
        (*field, bytes) = rest.split_at_checked(u32::from_be_bytes(*length) as usize)?;
    }
    bytes.iter().all(|&byte| byte == 0).then_some(fields)
}

/// For JSON that nobody has vouched for. A short value can take far more memory than its text, so
/// their number has a limit too.
pub fn from_json<T: serde::de::DeserializeOwned>(json: &[u8]) -> Option<T> {
    let values = || json.iter().filter(|&&byte| byte == b',').count();
    (json.len() <= MAX_JSON_VALUES || values() <= MAX_JSON_VALUES)
        .then(|| serde_json::from_slice(json).ok())?
}

/// A field that holds text.
pub fn parse<T: FromStr>(field: &[u8]) -> Option<T> {
    str::from_utf8(field).ok()?.parse().ok()
}

fn feed(fields: &[&[u8]], mut take: impl FnMut(&[u8])) {
    for field in fields {
        let length = u32::try_from(field.len()).expect("every input is bounded far below 4 GiB");
        take(&length.to_be_bytes());
        take(field);
    }
}

fn hmac(key: &[u8]) -> Hmac<Sha256> {
    Hmac::new_from_slice(key).expect("HMAC takes a key of any length")
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn fields_round_trip(first: Vec<u8>, second: Vec<u8>, padded in 0..600usize) {
            let joined = join(&[&first, &second], padded);
            prop_assert!(joined.len() >= padded);
            prop_assert_eq!(unpack(&joined), Some([first.as_slice(), &second]));
        }

        #[test]
        fn cut_or_extended_fields_are_refused(field: Vec<u8>, cut: prop::sample::Index, extra in 1..=255u8) {
            let joined = join(&[&field], 0);
            prop_assert_eq!(unpack::<1>(&joined[..cut.index(joined.len())]), None);
            let extended = [&joined[..], &[0, extra]].concat();
            prop_assert_eq!(unpack::<1>(&extended), None);
        }
    }
}
