//! A code on paper that revokes an account's certificates, and can do nothing else.

use std::str::FromStr;

use unicode_normalization::UnicodeNormalization;
use zeroize::Zeroizing;

use crate::{Digest, Invalid, hash_fields};

/// Crockford's base 32, which has no letter that looks like a digit.
const ALPHABET: &[u8; 32] = b"0123456789ABCDEFGHJKMNPQRSTVWXYZ";
/// A hundred bits, so that guesses need no limit, and no stranger can pause it.
const LENGTH: usize = 20;
const GROUP: usize = 5;

pub struct RevocationCode(Zeroizing<[u8; LENGTH]>);

impl RevocationCode {
    pub fn random() -> Self {
        let letter = |byte: u8| ALPHABET[usize::from(byte) % ALPHABET.len()];
        Self(muhar_pki::random().map(letter).into())
    }

    /// What the KYC service keeps in its place.
    pub fn digest(&self) -> Digest {
        hash_fields(&[b"muhar/1 revocation code", self.as_bytes()])
    }

    /// In groups, to be copied by hand.
    pub fn reveal(&self) -> Zeroizing<String> {
        let mut text = Zeroizing::new(String::with_capacity(2 * LENGTH));
        for (place, &letter) in self.0.iter().enumerate() {
            text.extend((place > 0 && place % GROUP == 0).then_some('-'));
            text.push(letter.into());
        }
        text
    }

    pub(crate) fn as_bytes(&self) -> &[u8] {
        &*self.0
    }
}

/// Case, spaces and dashes make no difference, and O, I and L are read as digits.
impl FromStr for RevocationCode {
    type Err = Invalid;

    fn from_str(typed: &str) -> Result<Self, Invalid> {
        const RULE: Invalid = Invalid("a revocation code has twenty letters and digits");
        let mut letters = typed
            .nfkc()
            .filter(|c| !c.is_whitespace() && !matches!(c, '-' | '\u{2010}'..='\u{2015}'));
        let mut code = Zeroizing::new([0; LENGTH]);
        for place in code.iter_mut() {
            let letter = match letters.next().ok_or(RULE)?.to_ascii_uppercase() {
                'O' => '0',
                'I' | 'L' => '1',
                other => other,
            };
            let byte = u8::try_from(letter).ok();
            *place = byte.filter(|byte| ALPHABET.contains(byte)).ok_or(RULE)?;
        }
        letters.next().map_or(Ok(Self(code)), |_| Err(RULE))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn code_is_read_however_it_was_copied_and_only_whole(text in "[0-9A-HJKMNP-TV-Z]{20}", dash in "[- \u{2013}\r\n]{0,2}") {
            let code: RevocationCode = text.parse().unwrap();
            let copied = code.reveal().to_lowercase().replace('0', "O").replace('1', "l").replace('-', &dash);
            prop_assert_eq!(copied.parse::<RevocationCode>().unwrap().digest(), code.digest());
            for wrong in [&text[1..], &(text.clone() + "0"), &text.replacen(|_| true, "U", 1)] {
                prop_assert!(wrong.parse::<RevocationCode>().is_err());
            }
        }
    }
}
