//! Reads XML from strangers: no DTD, bounded depth, and one meaning for each attribute.

use std::collections::HashSet;
use std::str::FromStr;

use bergshamra_xml::uppsala::{Document, NodeId, NodeKind, Parser};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

const MAX_DEPTH: u32 = 16;
/// Of `<` and of `=` together. It bounds the parser's and the canonicaliser's work.
const MAX_MARKUP: usize = 4096;
/// The canonicaliser may repeat every namespace on every element, so these are bounded too.
pub(crate) const MAX_NAMESPACES: usize = 32;
const MAX_NAMESPACE_BYTES: usize = 256;

#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct XmlError(pub(crate) String);

/// Turns bytes into text, by their byte-order mark or their declared encoding.
pub fn decode(bytes: &[u8]) -> Result<String, XmlError> {
    let (encoding, mark) = match (Encoding::for_bom(bytes), bytes) {
        (Some(marked), _) => marked,
        (None, [1..=127, 0, ..]) => (UTF_16LE, 0),
        (None, [0, 1..=127, ..]) => (UTF_16BE, 0),
        (None, _) => match declared_encoding(bytes) {
            None => (UTF_8, 0),
            // The web's tables read this label as Windows-1252. XML parsers do not.
            Some(label) if label.eq_ignore_ascii_case(b"ISO-8859-1") => {
                return Ok(encoding_rs::mem::decode_latin1(bytes).into_owned());
            }
            // .NET declares UTF-16 in a string that it then sends as UTF-8.
            Some(label) => {
                let unknown = || XmlError("the declared encoding is unknown; use UTF-8".into());
                let encoding = Encoding::for_label_no_replacement(label).ok_or_else(unknown)?;
                (encoding.output_encoding(), 0)
            }
        },
    };
    let text = encoding.decode_without_bom_handling_and_without_replacement(&bytes[mark..]);
    let invalid = || XmlError(format!("the text is not valid {}", encoding.name()));
    Ok(text.ok_or_else(invalid)?.into_owned())
}

fn declared_encoding(bytes: &[u8]) -> Option<&[u8]> {
    let declaration = bytes.trim_ascii_start().strip_prefix(b"<?xml")?;
    let declaration = declaration.split(|&byte| byte == b'>').next()?;
    let at = declaration
        .windows(8)
        .position(|word| word == b"encoding")?;
    declaration[at..].split(|byte| b"\"'".contains(byte)).nth(1)
}

/// A well-formed message whose signature has not been checked.
pub struct Message<'a> {
    pub(crate) document: Document<'a>,
    root: NodeId,
}

impl<'a> Message<'a> {
    /// `root` is the name that the root element must have.
    pub fn parse(text: &'a str, root: &str) -> Result<Self, XmlError> {
        if text.matches(['<', '=']).nth(MAX_MARKUP).is_some() {
            return Err(XmlError(format!(
                "the XML has over {MAX_MARKUP} tags and attributes"
            )));
        }
        let parser = Parser::new()
            .with_max_depth(MAX_DEPTH)
            .with_forbid_dtd(true);
        let document = parser.parse(text.trim_start_matches(['\u{feff}', ' ', '\t', '\r', '\n']));
        let document = document.map_err(|error| {
            let cause: String = error.to_string().chars().take(160).collect();
            XmlError(format!(
                "the XML is not well-formed, or has a DTD ({cause})"
            ))
        })?;
        let wrong_root = || XmlError(format!("the root element must be {root}"));
        let id = document.document_element().ok_or_else(wrong_root)?;
        let message = Self { document, root: id };
        let elements = message.root().descendants().chain([message.root()]);
        let declared: HashSet<_> = elements
            .flat_map(|element| &element.inner().namespace_declarations)
            .collect();
        if declared.len() > MAX_NAMESPACES
            || declared
                .iter()
                .any(|(prefix, uri)| prefix.len() + uri.len() > MAX_NAMESPACE_BYTES)
        {
            return Err(XmlError(format!(
                "the XML may declare {MAX_NAMESPACES} namespaces, of {MAX_NAMESPACE_BYTES} bytes each"
            )));
        }
        match message.root().name() == root {
            true => Ok(message),
            false => Err(wrong_root()),
        }
    }

    /// What the root claims: enough to find the sender's key, and to address a refusal.
    pub fn claim(&self, attribute: &[&str]) -> Result<&str, XmlError> {
        self.root().attribute(attribute)
    }

    pub(crate) fn root(&self) -> Element<'_> {
        Element {
            document: &self.document,
            id: self.root,
        }
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Element<'a> {
    pub(crate) document: &'a Document<'a>,
    pub(crate) id: NodeId,
}

impl<'a> Element<'a> {
    fn inner(self) -> &'a bergshamra_xml::uppsala::Element<'a> {
        let element = self.document.element(self.id);
        element.expect("an Element is made only from an element's id")
    }

    pub(crate) fn name(self) -> &'a str {
        &self.inner().name.local_name
    }

    pub(crate) fn namespace(self) -> &'a str {
        let uri = &self.inner().name.namespace_uri;
        uri.as_deref().unwrap_or_default()
    }

    /// The attribute with one of these spellings, in any letter case. An absent one is empty.
    pub(crate) fn attribute(self, spellings: &[&str]) -> Result<&'a str, XmlError> {
        let mut matching = self.inner().attributes.iter().filter(|attribute| {
            let is_name = |name: &&str| name.eq_ignore_ascii_case(&attribute.name.local_name);
            attribute.name.prefix.is_none() && spellings.iter().any(is_name)
        });
        match (matching.next(), matching.next()) {
            (first, None) => Ok(first.map_or("", |attribute| attribute.value.trim())),
            _ => Err(XmlError(format!(
                "{} is given in two spellings",
                spellings[0]
            ))),
        }
    }

    /// An attribute's value, parsed. `malformed` makes the error from the type's own.
    pub(crate) fn parse<T: FromStr, E: From<XmlError>>(
        self,
        spellings: &[&str],
        malformed: impl FnOnce(T::Err) -> E,
    ) -> Result<T, E> {
        self.attribute(spellings)?.parse().map_err(malformed)
    }

    pub(crate) fn children(self) -> impl Iterator<Item = Self> {
        self.elements(self.document.children(self.id))
    }

    pub(crate) fn descendants(self) -> impl Iterator<Item = Self> {
        self.elements(self.document.descendants(self.id))
    }

    fn elements(self, ids: Vec<NodeId>) -> impl Iterator<Item = Self> {
        let is_element = move |&id: &NodeId| id != self.id && self.document.element(id).is_some();
        ids.into_iter()
            .filter(is_element)
            .map(move |id| Self { id, ..self })
    }

    pub(crate) fn child(self, name: &str) -> Result<Option<Self>, XmlError> {
        let mut matching = self.children().filter(|child| child.name() == name);
        match (matching.next(), matching.next()) {
            (first, None) => Ok(first),
            _ => Err(XmlError(format!("there is more than one {name}"))),
        }
    }

    /// The elements in the one child with this name, if there is one.
    pub(crate) fn children_of(self, name: &str) -> Result<impl Iterator<Item = Self>, XmlError> {
        Ok(self.child(name)?.into_iter().flat_map(Self::children))
    }

    /// All of the element's own text. A comment, which a signature does not cover, cannot cut it.
    pub(crate) fn text(self) -> String {
        let nodes = self.document.children_iter(self.id);
        let pieces = nodes.filter_map(|id| match self.document.node_kind(id)? {
            NodeKind::Text(text) | NodeKind::CData(text) => Some(text.as_ref()),
            _ => None,
        });
        pieces.collect::<String>().trim().to_owned()
    }

    /// Line breaks are allowed anywhere.
    pub(crate) fn base64(self) -> Option<Vec<u8>> {
        let text: String = self.text().split_whitespace().collect();
        base64::Engine::decode(&base64::prelude::BASE64_STANDARD, text).ok()
    }
}
