//! Stores a transaction's texts as their difference from an earlier transaction's.
//!
//! Most of an answer is chains and revocation data that the next one repeats. Base64 hides such repeats,
//! so it is decoded first. Zstandard then finds them, with the earlier transaction as its dictionary.
//!
//! Unfolded, the texts are: the length of the outline, in four bytes; the outline; and the decoded bytes.
//! The outline is each text and then [`END`], with [`RUN`] and a length in place of what was decoded.

use std::io::{Error, Result};

use base64::prelude::{BASE64_STANDARD, Engine};
use zstd::bulk::{Compressor, Decompressor};
use zstd::dict::EncoderDictionary;
use zstd::zstd_safe::CParameter;

/// UTF-8 has neither of these.
const RUN: u8 = 0xff;
const END: u8 = 0xfe;
/// A line of PEM.
const MIN_RUN: usize = 64;
const LEVEL: i32 = 1;
/// Far above the longest request with its answer.
const MAX_BYTES: usize = 16 << 20;

pub(super) struct Dictionary(EncoderDictionary<'static>);

impl Dictionary {
    pub(super) fn new(model: &[u8]) -> Self {
        Self(EncoderDictionary::copy(model, LEVEL))
    }

    pub(super) fn pack(&self, unfolded: &[u8]) -> Result<Vec<u8>> {
        let mut compressor = Compressor::with_prepared_dictionary(&self.0)?;
        compressor.set_parameter(CParameter::ChecksumFlag(true))?;
        compressor.compress(unfolded)
    }
}

pub(super) fn unfold(texts: [&str; 3]) -> Vec<u8> {
    let is_base64 = |byte: &u8| byte.is_ascii_alphanumeric() || matches!(byte, b'+' | b'/');
    let (mut outline, mut decoded) = (Vec::new(), Vec::new());
    for text in texts {
        for part in text.as_bytes().split_inclusive(|byte| !is_base64(byte)) {
            // Whole groups of four have no padding and no spare bits, so they encode back exactly.
            let length = part.len() - usize::from(!part.last().is_some_and(is_base64));
            let (run, rest) = part.split_at(if length < MIN_RUN { 0 } else { length / 4 * 4 });
            if !run.is_empty() {
                let decoding = BASE64_STANDARD.decode_vec(run, &mut decoded);
                decoding.expect("it is whole groups of the alphabet");
                outline.push(RUN);
                outline.extend(((run.len() / 4 * 3) as u32).to_le_bytes());
            }
            outline.extend(rest);
        }
        outline.push(END);
    }
    [
        &(outline.len() as u32).to_le_bytes()[..],
        &outline,
        &decoded,
    ]
    .concat()
}

pub(super) fn unpack(packed: &[u8], model: &[u8]) -> Result<[String; 3]> {
    let malformed = || Error::other("it is malformed");
    let size = Decompressor::upper_bound(packed).unwrap_or(MAX_BYTES);
    let unfolded = Decompressor::with_dictionary(model)?.decompress(packed, size.min(MAX_BYTES))?;
    fold(&unfolded).ok_or_else(malformed)
}

fn fold(mut decoded: &[u8]) -> Option<[String; 3]> {
    fn length(from: &mut &[u8]) -> Option<usize> {
        Some(u32::from_le_bytes(from.split_off(..4)?.try_into().ok()?) as usize)
    }
    let outline_length = length(&mut decoded)?;
    let mut outline = decoded.split_off(..outline_length)?;
    let mut texts = [const { String::new() }; 3];
    for text in &mut texts {
        loop {
            let plain = outline.iter().position(|&byte| byte >= END)?;
            text.push_str(str::from_utf8(outline.split_off(..plain)?).ok()?);
            if *outline.split_off_first()? == END {
                break;
            }
            BASE64_STANDARD.encode_string(decoded.split_off(..length(&mut outline)?)?, text);
        }
    }
    Some(texts)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::{Config, RngSeed};

    use super::*;

    const TEXT: &str = "(\\PC{0,9}|[A-Za-z0-9+/]{60,70}={0,2}|\r\n){0,9}";

    proptest! {
        #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), ..Config::default() })]

        #[test]
        fn any_texts_come_back_exactly_from_any_model(texts in [TEXT; 3], other in [TEXT; 3]) {
            let [own, model] = [&texts, &other].map(|texts| unfold(texts.each_ref().map(|text| &**text)));
            let packed = Dictionary::new(&model).pack(&own).unwrap();
            prop_assert_eq!(unpack(&packed, &model).unwrap(), texts);
        }

        #[test]
        fn damage_gives_an_error_or_the_same_texts(texts in [TEXT; 3], at: usize, flip in 1..=255u8) {
            let own = unfold(texts.each_ref().map(|text| &**text));
            let mut stored = [Dictionary::new(&own).pack(&own).unwrap(), own];
            let damaged = &mut stored[at % 2];
            let at = at / 2 % damaged.len();
            damaged[at] ^= flip;
            prop_assert!(unpack(&stored[0], &stored[1]).ok().is_none_or(|found| found == texts));
            fold(&stored[1]);
        }
    }
}
