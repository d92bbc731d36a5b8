//! The signatures in a PDF, and how much of the file each covers (ISO 32000-1, 12.8.1).

use std::ops::Range;

use memchr::memmem;
use muhar_pki::sha256_of_parts;

use crate::error::{Result, unsupported};
use crate::syntax::Reader;

pub(crate) const RANGE_KEY: &str = "/ByteRange";
/// Each costs a pass over the file.
pub(crate) const MAX_SIGNATURES: usize = 100;

/// The file as it stood when one signature was put in it. Later changes are appended.
#[non_exhaustive]
pub struct Revision {
    /// In bytes, from the start of the file.
    pub length: usize,
    /// SHA-256 of those bytes, without the signature.
    pub hash: [u8; 32],
    /// The CMS, unchecked, with its padding.
    pub signature: Vec<u8>,
}

impl Revision {
    /// Oldest first. A signature counts only if it covers all before its end but its own value.
    pub fn all_in(pdf: &[u8]) -> Result<Vec<Self>> {
        let mut found = Vec::new();
        for (gap, length) in byte_ranges(pdf) {
            if let Some([b'<', .., b'>']) = pdf.get(..length).and_then(|part| part.get(gap.clone()))
                && !found.contains(&(length, gap.start, gap.end))
            {
                found.push((length, gap.start, gap.end));
            }
            if found.len() > MAX_SIGNATURES {
                let cause = format!("the PDF has over {MAX_SIGNATURES} signatures");
                return Err(unsupported(cause));
            }
        }
        found.sort_unstable();
        let read = |(length, start, end): (usize, usize, usize)| {
            let mut digits = pdf[start + 1..end - 1].to_vec();
            digits.retain(|digit| !digit.is_ascii_whitespace());
            Some(Self {
                length,
                signature: hex::decode(digits).ok()?,
                hash: sha256_of_parts(&[&pdf[..start], &pdf[end..length]]),
            })
        };
        Ok(found.into_iter().filter_map(read).collect())
    }
}

/// The gap and the end of each range that starts with the file, last first. A signature's
/// dictionary is never compressed, so searching finds it in any revision.
pub(crate) fn byte_ranges(pdf: &[u8]) -> impl Iterator<Item = (Range<usize>, usize)> {
    memmem::rfind_iter(pdf, RANGE_KEY).filter_map(|at| {
        let mut reader = Reader::new(&pdf[at..pdf.len().min(at + 200)], RANGE_KEY.len());
        let sizes = reader.value().ok()?.into_array();
        let sizes: Option<Vec<_>> = sizes.iter().map(|size| size.size()).collect();
        match sizes?[..] {
            [0, start, end, rest] => Some((start..end, end.checked_add(rest)?)),
            _ => None,
        }
    })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn only_a_range_that_leaves_out_just_the_signature_counts(
            start in 8..11usize, end in 13..17usize, rest in 0..60usize,
        ) {
            let pdf = format!("%PDF-1.7 <0aFF> /ByteRange[0 {start:2} {end} {rest:2}] %%EOF");
            let found = Revision::all_in(pdf.as_bytes()).unwrap();
            let is_sound = (start, end) == (9, 15) && end + rest <= pdf.len();
            prop_assert_eq!(found.len(), usize::from(is_sound));
            for revision in found {
                let covered = pdf[..end + rest].replace("<0aFF>", "");
                prop_assert_eq!(revision.hash, muhar_pki::sha256(covered.as_bytes()));
                prop_assert_eq!(revision.signature, [0x0a, 0xff]);
            }
        }
    }
}
