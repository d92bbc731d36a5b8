//! PDF's values (ISO 32000-1, 7.3), and how they are written.

use std::fmt;

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) enum Object {
    #[default]
    Null,
    Integer(i64),
    /// A real, a boolean or a string exactly as it was written, or any value that we write ourselves.
    Verbatim(Vec<u8>),
    Name(Vec<u8>),
    Array(Vec<Object>),
    Dictionary(Dictionary),
    Reference(Id),
}

/// An object's number and generation.
#[derive(Clone, Copy, Debug, Eq, Hash, Ord, PartialEq, PartialOrd)]
pub(crate) struct Id(pub(crate) u32, pub(crate) u16);

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Dictionary(pub(crate) Vec<(Vec<u8>, Object)>);

impl Object {
    pub(crate) fn verbatim(text: impl Into<String>) -> Self {
        Self::Verbatim(text.into().into_bytes())
    }

    /// A text string. In hex, so that users' text is never read as syntax.
    pub(crate) fn text(text: &str) -> Self {
        Self::verbatim(format!("<feff{}>", utf16_hex(text)))
    }

    pub(crate) fn string(bytes: &[u8]) -> Self {
        Self::verbatim(format!("<{}>", hex::encode(bytes)))
    }

    pub(crate) fn is_string(&self) -> bool {
        matches!(self, Self::Verbatim(written) if matches!(written[..], [b'(', ..] | [b'<', ..=b';' | b'='.., ..]))
    }

    pub(crate) fn is(&self, name: &str) -> bool {
        matches!(self, Self::Name(own) if own == name.as_bytes())
    }

    pub(crate) fn is_true(&self) -> bool {
        matches!(self, Self::Verbatim(word) if word == b"true")
    }

    pub(crate) fn id(&self) -> Option<Id> {
        match self {
            Self::Reference(id) => Some(*id),
            _ => None,
        }
    }

    pub(crate) fn size(&self) -> Option<usize> {
        match self {
            Self::Integer(number) => usize::try_from(*number).ok(),
            _ => None,
        }
    }

    pub(crate) fn number(&self) -> Option<f64> {
        match self {
            Self::Integer(number) => Some(*number as f64),
            Self::Verbatim(text) => str::from_utf8(text).ok()?.parse().ok(),
            _ => None,
        }
    }

    /// Empty for anything but an array.
    pub(crate) fn into_array(self) -> Vec<Self> {
        match self {
            Self::Array(items) => items,
            _ => Vec::new(),
        }
    }

    pub(crate) fn into_dictionary(self) -> Option<Dictionary> {
        match self {
            Self::Dictionary(dictionary) => Some(dictionary),
            _ => None,
        }
    }

    pub(crate) fn write(&self, output: &mut Vec<u8>) {
        match self {
            Self::Null => output.extend(b"null"),
            Self::Integer(number) => output.extend(number.to_string().bytes()),
            Self::Verbatim(bytes) => output.extend(bytes),
            Self::Name(name) => write_name(name, output),
            Self::Reference(id) => output.extend(id.to_string().bytes()),
            Self::Array(items) => {
                output.push(b'[');
                for item in items {
                    item.write(output);
                    output.push(b' ');
                }
                output.push(b']');
            }
            Self::Dictionary(dictionary) => {
                output.extend(b"<<");
                for (key, value) in &dictionary.0 {
                    write_name(key, output);
                    output.push(b' ');
                    value.write(output);
                    output.push(b'\n');
                }
                output.extend(b">>");
            }
        }
    }
}

impl Dictionary {
    /// Null if it is absent.
    pub(crate) fn get(&self, key: &str) -> &Object {
        let found = self.0.iter().rfind(|(own, _)| own == key.as_bytes());
        found.map_or(&Object::Null, |(_, value)| value)
    }

    pub(crate) fn has(&self, key: &str) -> bool {
        *self.get(key) != Object::Null
    }

    pub(crate) fn remove(&mut self, key: &str) {
        self.0.retain(|(own, _)| own != key.as_bytes());
    }

    pub(crate) fn with(mut self, key: &str, value: impl Into<Object>) -> Self {
        self.remove(key);
        self.0.push((key.into(), value.into()));
        self
    }
}

impl From<Dictionary> for Object {
    fn from(dictionary: Dictionary) -> Self {
        Self::Dictionary(dictionary)
    }
}

impl From<Id> for Object {
    fn from(id: Id) -> Self {
        Self::Reference(id)
    }
}

impl From<usize> for Object {
    fn from(number: usize) -> Self {
        Self::Integer(number as i64)
    }
}

/// A name.
impl From<&'static str> for Object {
    fn from(name: &'static str) -> Self {
        Self::Name(name.into())
    }
}

/// As a reference.
impl fmt::Display for Id {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {} R", self.0, self.1)
    }
}

/// Operands, or the inside of an array. PDF has no exponents.
pub(crate) fn numbers(values: &[f64]) -> String {
    let each = values
        .iter()
        .map(|value| ((value * 1000.0).round() / 1000.0 + 0.0).to_string());
    each.collect::<Vec<_>>().join(" ")
}

pub(crate) fn array_of(values: &[f64]) -> Object {
    Object::verbatim(format!("[{}]", numbers(values)))
}

pub(crate) fn utf16_hex(text: &str) -> String {
    let bytes: Vec<_> = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
    hex::encode(bytes)
}

fn write_name(name: &[u8], output: &mut Vec<u8>) {
    output.push(b'/');
    for &byte in name {
        match byte.is_ascii_graphic() && byte != b'#' && is_regular(byte) {
            true => output.push(byte),
            false => output.extend(format!("#{byte:02X}").bytes()),
        }
    }
}

pub(crate) fn is_space(byte: u8) -> bool {
    matches!(byte, 0 | b'\t' | b'\n' | 12 | b'\r' | b' ')
}

pub(crate) fn is_regular(byte: u8) -> bool {
    !is_space(byte) && !b"()<>[]{}/%".contains(&byte)
}
