//! PKCS#12 files (RFC 7292). Firefox and Bouncy Castle write them in BER, which `p12_keystore` does
//! not read, so those are first put into DER.

use asn1_rs::{Any, FromBer};
use aws_lc_rs::{digest, hmac};
use p12_keystore::Pkcs12Archive;
use p12_keystore::error::Error as Cause;

use crate::{Error, input};

const OCTETS: u8 = 0x04;
const SEQUENCE: u8 = 0x30;
const FIRST_FIELD: u8 = 0x80;
const CONSTRUCTED: u8 = 0x20;
const MAX_DEPTH: u8 = 24;
/// As in `p12_keystore`. Firefox asks for 600,000.
const MAX_ITERATIONS: u32 = 1_000_000;

/// An ASN.1 value. A constructed one has `parts`, and any other has `bytes`.
struct Value {
    tag: u8,
    bytes: Vec<u8>,
    parts: Vec<Value>,
}

pub(crate) fn open(file: &[u8], password: &str) -> Result<Pkcs12Archive, Error> {
    let opened = match Pkcs12Archive::from_pkcs12(file, password) {
        Err(Cause::DerError(cause)) => match in_der(file, password) {
            Some(der) => Pkcs12Archive::from_pkcs12(&der?, password),
            None => Err(Cause::DerError(cause)),
        },
        other => other,
    };
    opened.map_err(|cause| match cause {
        Cause::MacError(_) | Cause::UnpadError | Cause::Pkcs5Error(_) => Error::Password,
        other => input(format!(
            "the PKCS#12 file is damaged, or of a kind that is not supported ({other}). Export it again, with AES or 3DES"
        )),
    })
}

/// The MAC is over the contents as they were written, so it is checked here and then left out.
fn in_der(file: &[u8], password: &str) -> Option<Result<Vec<u8>, Error>> {
    let mut pfx = Value::read(file)?;
    let mac = pfx.parts.split_off(pfx.parts.len().min(2));
    let contents = pfx.parts.get_mut(1)?.content()?;
    if let Some(mac) = mac.first()
        && !verifies(mac, &contents.bytes, password)?
    {
        return Some(Err(Error::Password));
    }
    let mut safes = Value::read(&contents.bytes)?;
    for safe in &mut safes.parts {
        let bags = safe.content()?;
        if bags.tag == OCTETS {
            bags.bytes = Value::read(&bags.bytes)?.to_der();
        }
    }
    contents.bytes = safes.to_der();
    Some(Ok(pfx.to_der()))
}

/// RFC 7292, B.2 and B.4. The key is as long as one hash, so the first round of B.2 gives it all.
fn verifies(mac: &Value, contents: &[u8], password: &str) -> Option<bool> {
    let (value, salt) = (mac.parts.first()?.parts.get(1)?, mac.parts.get(1)?);
    let count = mac.parts.get(2).map_or(&[1][..], |count| &count.bytes);
    let count = count.iter().try_fold(0, |sum: u32, &byte| {
        Some(sum << 8 | u32::from(byte)).filter(|&sum| sum <= MAX_ITERATIONS)
    })?;
    let algorithm = [
        hmac::HMAC_SHA1_FOR_LEGACY_USE_ONLY,
        hmac::HMAC_SHA224,
        hmac::HMAC_SHA256,
        hmac::HMAC_SHA384,
        hmac::HMAC_SHA512,
    ]
    .into_iter()
    .find(|each| each.digest_algorithm().output_len() == value.bytes.len())?;
    let hash = algorithm.digest_algorithm();
    let is_key = |password: &[u8]| {
        let mut context = digest::Context::new(hash);
        for part in [&[3], &salt.bytes[..], password] {
            let length = part.len().next_multiple_of(hash.block_len());
            for &byte in part.iter().cycle().take(length) {
                context.update(&[byte]);
            }
        }
        let key = (1..count).fold(context.finish(), |last, _| {
            digest::digest(hash, last.as_ref())
        });
        let key = hmac::Key::new(algorithm, key.as_ref());
        hmac::verify(&key, contents, &value.bytes).is_ok()
    };
    let wide = password.encode_utf16().chain([0]);
    let wide = zeroize::Zeroizing::new(wide.flat_map(u16::to_be_bytes).collect::<Vec<_>>());
    // Programs differ on whether an empty password has its terminator.
    Some(is_key(&wide) || (password.is_empty() && is_key(&[])))
}

impl Value {
    fn read(ber: &[u8]) -> Option<Self> {
        Self::read_all(ber, MAX_DEPTH, 1)?.pop()
    }

    fn read_all(mut ber: &[u8], depth: u8, most: usize) -> Option<Vec<Self>> {
        let mut all = Vec::<Self>::new();
        while let Some(&tag) = ber.first().filter(|_| all.len() < most) {
            let (rest, any) = Any::from_ber(ber).ok()?;
            let (mut tag, mut bytes, mut parts) = (tag, Vec::new(), Vec::new());
            match tag & CONSTRUCTED {
                0 => bytes = any.data.into(),
                _ => parts = Self::read_all(any.data, depth.checked_sub(1)?, usize::MAX)?,
            }
            // A string may come in pieces. So may the ciphertext, which follows its algorithm.
            let follows_sequence = all.last().is_some_and(|last| last.tag == SEQUENCE);
            let plain = tag & !CONSTRUCTED;
            if plain == OCTETS || (plain == FIRST_FIELD && follows_sequence) {
                tag = plain;
                bytes.extend(parts.drain(..).flat_map(|piece| piece.bytes));
            }
            all.push(Self { tag, bytes, parts });
            ber = rest;
        }
        Some(all)
    }

    /// Of a `ContentInfo`.
    fn content(&mut self) -> Option<&mut Self> {
        self.parts.get_mut(1)?.parts.first_mut()
    }

    fn to_der(&self) -> Vec<u8> {
        let mut content = self.bytes.clone();
        content.extend(self.parts.iter().flat_map(Self::to_der));
        let digits = content.len().to_be_bytes();
        let digits = &digits[content.len().leading_zeros() as usize / 8..];
        match content.len() {
            short @ ..0x80 => [&[self.tag, short as u8], &content[..]].concat(),
            _ => [&[self.tag, 0x80 | digits.len() as u8], digits, &content].concat(),
        }
    }
}
