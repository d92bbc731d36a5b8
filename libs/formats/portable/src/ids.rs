//! Bounded identifiers. Each has one spelling, so counters and look-ups cannot be dodged (I6).

use alloc::borrow::ToOwned;
use alloc::string::String;
use alloc::vec::Vec;
use core::fmt;
use core::ops::Deref;
use core::str::FromStr;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use unicode_normalization::UnicodeNormalization;
use zeroize::{Zeroize, Zeroizing};

use crate::Invalid;

/// Deserialises from a string, through `FromStr`.
#[macro_export]
macro_rules! deserialize_from_text {
    ($name:ident) => {
        impl<'de> serde::Deserialize<'de> for $name {
            fn deserialize<D: serde::Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
                $crate::deserialize_text(input)
            }
        }
    };
}

macro_rules! text_id {
    ($(#[$doc:meta])* $name:ident, $lengths:expr, $marks:literal, $canonical:expr, $rule:literal) => {
        text_id!($(#[$doc])* $name, $canonical, $rule, where |text: &str| {
            let allowed = |c: char| c.is_ascii_alphanumeric() || $marks.contains(c);
            $lengths.contains(&text.len()) && text.chars().all(allowed)
        });
    };
    ($(#[$doc:meta])* $name:ident, $canonical:expr, $rule:literal, where $is_valid:expr) => {
        $(#[$doc])*
        #[derive(Clone, Debug, Eq, Hash, PartialEq, Serialize)]
        pub struct $name(String);

        impl $name {
            pub fn as_str(&self) -> &str {
                &self.0
            }
        }

        impl FromStr for $name {
            type Err = Invalid;

            fn from_str(text: &str) -> Result<Self, Invalid> {
                let text: String = $canonical(text);
                match $is_valid(&text) {
                    true => Ok(Self(text)),
                    false => Err(Invalid($rule)),
                }
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str(&self.0)
            }
        }

        deserialize_from_text!($name);
    };
}

text_id!(
    /// Names a KYC account. Case, width and surrounding space make no difference.
    Username,
    3..=64,
    "._-",
    |text: &str| match text.is_ascii() {
        true => text.trim().to_lowercase(),
        false => text.nfkc().collect::<String>().trim().to_lowercase(),
    },
    "a username has 3 to 64 letters, digits, dots, hyphens or underscores"
);
text_id!(
    /// The ASP's own name for a transaction.
    TxnId,
    str::to_owned,
    "a transaction ID has 1 to 200 printable characters, with no | and no space at either end",
    where is_txn
);
text_id!(
    /// The ESP's name for an ASP.
    AspId,
    1..=50,
    "._-",
    str::to_owned,
    "an ASP ID has 1 to 50 letters, digits, dots, hyphens or underscores"
);

text_id!(
    /// An officer's name in a charter and in the log.
    OfficerName,
    1..=50,
    "._-",
    |text: &str| text.trim().to_lowercase(),
    "an officer's name has 1 to 50 letters, digits, dots, hyphens or underscores"
);

/// `|` ends it in a `txnref`. XML would change or drop the other characters that are refused, or
/// they would reorder the text around them on a page or in a terminal.
fn is_txn(text: &str) -> bool {
    let is_unfit = |c: char| {
        c.is_control()
            || matches!(
                c,
                '|' | '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{fffe}' | '\u{ffff}'
            )
            || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
    };
    (1..=200).contains(&text.chars().count()) && text.trim() == text && !text.contains(is_unfit)
}

macro_rules! byte_id {
    ($(#[$doc:meta])* $name:ident, $length:literal, $rule:literal) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Default, Eq, Hash, Ord, PartialEq, PartialOrd)]
        pub struct $name(pub [u8; $length]);

        impl FromStr for $name {
            type Err = Invalid;

            fn from_str(text: &str) -> Result<Self, Invalid> {
                from_hex(text, $rule).map(Self)
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str(to_hex(&self.0, &mut [0; 2 * $length]))
            }
        }

        impl fmt::Debug for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                fmt::Display::fmt(self, f)
            }
        }

        impl Serialize for $name {
            fn serialize<S: Serializer>(&self, output: S) -> Result<S::Ok, S::Error> {
                output.serialize_str(to_hex(&self.0, &mut [0; 2 * $length]))
            }
        }

        deserialize_from_text!($name);
    };
}

byte_id!(
    /// Names a subscriber's key. The SAM picks it.
    KeyId, 16, "a Key ID has 32 hex digits"
);
byte_id!(
    /// The SHA-256 hash of a certificate's DER.
    CertificateId, 32, "a Certificate ID has 64 hex digits"
);
byte_id!(
    /// The SHA-256 hash of a document.
    DocHash, 32, "a document hash has 64 hex digits"
);
byte_id!(
    /// Any other SHA-256 hash.
    Digest, 32, "a SHA-256 hash has 64 hex digits"
);
byte_id!(
    /// A challenge that is answered once.
    Nonce, 32, "a nonce has 64 hex digits"
);
byte_id!(
    /// Names a grant. It is also the `respCode` of the `eKycResp` made with it.
    GrantId, 16, "a grant ID has 32 hex digits"
);
byte_id!(
    /// Names an officers' order.
    OrderId, 16, "an order ID has 32 hex digits"
);
byte_id!(
    /// The Transaction ID of Remote 5, which ties the calls of one enrolment or signing together.
    CeremonyId, 16, "a ceremony ID has 32 hex digits"
);
byte_id!(
    /// The ESP's name for a transaction (Remote 4.4.1).
    ResCode, 16, "a response code has 32 hex digits"
);

impl CertificateId {
    pub fn of(der: &[u8]) -> Self {
        Self(muhar_x509::sha256(der))
    }
}

impl Digest {
    pub fn of(bytes: &[u8]) -> Self {
        Self(muhar_x509::sha256(bytes))
    }
}

/// Thirty-two secret bytes: wiped when dropped, never printed, and compared in constant time.
#[macro_export]
macro_rules! secret_bytes {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Clone)]
        pub struct $name(pub [u8; 32]);

        impl Drop for $name {
            fn drop(&mut self) {
                zeroize::Zeroize::zeroize(&mut self.0);
            }
        }

        impl PartialEq for $name {
            fn eq(&self, other: &Self) -> bool {
                $crate::is_same_secret(&self.0, &other.0)
            }
        }

        impl core::str::FromStr for $name {
            type Err = $crate::Invalid;

            fn from_str(text: &str) -> Result<Self, $crate::Invalid> {
                $crate::from_hex(text, "a secret has 64 hex digits").map(Self)
            }
        }

        impl serde::Serialize for $name {
            fn serialize<S: serde::Serializer>(&self, output: S) -> Result<S::Ok, S::Error> {
                $crate::serialize_secret(&self.0, output)
            }
        }

        $crate::deserialize_from_text!($name);
    };
}

secret_bytes!(
    /// Lets its bearer have one approval's documents signed, once (Remote 5.7).
    SessionToken
);

impl SessionToken {
    /// Stands for the token in tables and logs.
    pub fn digest(&self) -> Digest {
        Digest::of(&self.0)
    }
}

/// Bytes that JSON carries as base64.
#[derive(Clone, Debug, Default, Eq, PartialEq)]
pub struct Blob(pub Vec<u8>);

impl Deref for Blob {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.0
    }
}

impl Serialize for Blob {
    fn serialize<S: Serializer>(&self, output: S) -> Result<S::Ok, S::Error> {
        output.serialize_str(&BASE64_STANDARD.encode(&self.0))
    }
}

impl<'de> Deserialize<'de> for Blob {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        input.deserialize_str(Text(|text| {
            let bytes = BASE64_STANDARD.decode(text);
            bytes.map(Self).map_err(|_| Invalid("bad base64"))
        }))
    }
}

pub fn deserialize_text<'de, D: Deserializer<'de>, T: FromStr<Err = Invalid>>(
    input: D,
) -> Result<T, D::Error> {
    input.deserialize_str(Text(str::parse))
}

/// Reads a string where it lies, and so leaves no copy of a secret.
struct Text<T>(fn(&str) -> Result<T, Invalid>);

impl<T> de::Visitor<'_> for Text<T> {
    type Value = T;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a string")
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<T, E> {
        self.0(text).map_err(E::custom)
    }

    fn visit_string<E: de::Error>(self, text: String) -> Result<T, E> {
        self.visit_str(&Zeroizing::new(text))
    }
}

pub fn is_same_secret(one: &[u8], other: &[u8]) -> bool {
    subtle::ConstantTimeEq::ct_eq(one, other).into()
}

pub fn from_hex<const N: usize>(text: &str, rule: &'static str) -> Result<[u8; N], Invalid> {
    let mut bytes = [0; N];
    if hex::decode_to_slice(text, &mut bytes).is_err() {
        bytes.zeroize();
        return Err(Invalid(rule));
    }
    Ok(bytes)
}

pub fn serialize_secret<S: Serializer>(secret: &[u8; 32], output: S) -> Result<S::Ok, S::Error> {
    output.serialize_str(to_hex(secret, &mut *Zeroizing::new([0; 64])))
}

fn to_hex<'a>(bytes: &[u8], text: &'a mut [u8]) -> &'a str {
    hex::encode_to_slice(bytes, text).expect("the buffer is twice the input");
    str::from_utf8(text).expect("hex is ASCII")
}
