//! Distinguished names.

use der::asn1::{ObjectIdentifier, PrintableStringRef};
use der::{Any, Tag};
use x509_cert::attr::AttributeTypeAndValue;
use x509_cert::name::{Name, RelativeDistinguishedName};

/// The attribute types of a distinguished name.
pub mod attribute {
    use der::asn1::ObjectIdentifier;
    pub use der::oid::db::rfc4519::{
        C, CN, DN_QUALIFIER, HOUSE_IDENTIFIER, L, O, OU, POSTAL_CODE, SERIAL_NUMBER, ST, STREET,
        TELEPHONE_NUMBER, TITLE,
    };

    pub const PSEUDONYM: ObjectIdentifier = ObjectIdentifier::new_unwrap("2.5.4.65");
}

/// Most general attribute first. Values are data: nothing in them is syntax.
pub fn name(attributes: &[(ObjectIdentifier, &str)]) -> der::Result<Name> {
    use attribute::{C, DN_QUALIFIER, SERIAL_NUMBER, TELEPHONE_NUMBER};
    let mut name = Name::default();
    for &(oid, text) in attributes {
        let value = match oid {
            C | DN_QUALIFIER | SERIAL_NUMBER | TELEPHONE_NUMBER => {
                Any::encode_from(&PrintableStringRef::new(text)?)?
            }
            _ => Any::new(Tag::Utf8String, text.as_bytes())?,
        };
        let set = vec![AttributeTypeAndValue { oid, value }].try_into()?;
        name.0.push(RelativeDistinguishedName(set));
    }
    Ok(name)
}

/// Whatever their order, and whichever kind of string holds each value: a CA may change those.
pub fn has_same_attributes(one: &Name, other: &Name) -> bool {
    let sorted = |name: &Name| {
        let all = name.0.iter().flat_map(|set| set.0.iter());
        let mut all: Vec<_> = all.map(|it| (it.oid, it.value.value().to_vec())).collect();
        all.sort();
        all
    };
    sorted(one) == sorted(other)
}
